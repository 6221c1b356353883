"""The `tailbound` command. Commands import what they need when run, so that help is instant."""

from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer(no_args_is_help=True, add_completion=False)


@app.callback()
def root() -> None:
    """Decisions under tail risk."""


@app.command()
def serve(
    host: Annotated[str | None, typer.Option()] = None,
    port: Annotated[int | None, typer.Option()] = None,
    data_dir: Annotated[Path | None, typer.Option()] = None,
    workers: Annotated[int | None, typer.Option()] = None,
    ray_address: Annotated[str | None, typer.Option()] = None,
) -> None:
    """Run the service."""
    given = {key: value for key, value in locals().items() if value is not None}
    from tailbound.errors import InvalidInput
    from tailbound_api import server
    from tailbound_service.settings import Settings

    try:
        server.serve(Settings(**given))
    except InvalidInput as error:
        typer.echo(error, err=True)
        raise typer.Exit(2) from None


def main() -> None:
    app()
