"""Commands to start with: the version, an example, a server and its database."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from tailbound_api.cli import parameters as given
from tailbound_api.cli.output import explained, tell


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print("tailbound", version("tailbound"))
        raise typer.Exit


def root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


def example(
    name: Annotated[str | None, typer.Argument(help="Leave it out to list the examples.")] = None,
    folder: Annotated[Path, typer.Option(help="Where to write it.")] = Path(),
) -> None:
    """Write a starter problem and its data."""
    from tailbound import examples

    with explained():
        if name is None:
            for starter in examples.catalogue():
                print(f"{starter.name:14}{starter.title}")
            return
        files = examples.example(name).write(folder)
        print(*files, sep="\n")
        tell(f"Next: tailbound solve {shlex.quote(str(files[0]))}")


def serve(
    host: Annotated[
        str | None, typer.Option(help="127.0.0.1 by default. Others need TAILBOUND_TOKEN.")
    ] = None,
    port: Annotated[int | None, typer.Option(help="8000 by default.")] = None,
    data_dir: Annotated[
        Path | None, typer.Option(help="Keeps jobs and tables. ./tailbound-data by default.")
    ] = None,
    workers: given.Workers = None,
    ray_address: Annotated[
        str | None, typer.Option(help="Join this Ray cluster, in place of starting one.")
    ] = None,
    database_url: Annotated[
        str | None, typer.Option(help="postgresql://…, which servers can share. SQLite by default.")
    ] = None,
) -> None:
    """Run the REST API and the web page. Each option is also a TAILBOUND_* variable."""
    from tailbound_api import server
    from tailbound_service.settings import Settings

    flags = {"host": host, "port": port, "data_dir": data_dir}
    flags |= {"workers": workers, "ray_address": ray_address, "database_url": database_url}
    with explained():
        server.serve(Settings(**{key: value for key, value in flags.items() if value is not None}))


def migrate(
    data_dir: Annotated[
        Path | None, typer.Option(help="A stopped server's. ./tailbound-data by default.")
    ] = None,
    database_url: Annotated[
        str | None, typer.Option(help="An empty database: postgresql://…")
    ] = None,
) -> None:
    """Copy a data folder's records from SQLite to PostgreSQL."""
    from tailbound_service import opening
    from tailbound_service.settings import Settings

    flags = {"data_dir": data_dir, "database_url": database_url}
    with explained():
        settings = Settings(**{key: value for key, value in flags.items() if value is not None})
        counts = opening.migrate(settings)
        print(f"Copied jobs: {counts['jobs']:,}. Datasets: {counts['datasets']:,}.")
        tell("Next: tailbound serve, with the same --data-dir and --database-url.")
