"""The server's settings. Each is also a TAILBOUND_* environment variable."""

from pathlib import Path
from typing import Any, Literal

from pydantic import Field, PositiveFloat, PositiveInt, SecretStr, ValidationError
from pydantic_settings import BaseSettings, SettingsConfigDict, SettingsError

from tailbound.errors import Fault, InvalidInput, invalid
from tailbound.limits import Limits


class Settings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix="TAILBOUND_", env_nested_delimiter="__", env_ignore_empty=True
    )

    host: str = "127.0.0.1"
    port: int = Field(8000, ge=1, le=65535)
    data_dir: Path = Path("tailbound-data")
    database_url: SecretStr | None = None  # None: SQLite, in the data folder
    token: SecretStr | None = None
    workers: PositiveInt | None = None  # None: one for each core, here or in the cluster
    ray_address: str | None = None
    idle_seconds: PositiveFloat = 300  # before a joined cluster gets its cores back
    running_jobs: PositiveInt | None = None  # None: by the number of workers
    queue_size: PositiveInt = 1000  # jobs that have not ended
    request_memory_bytes: PositiveInt | None = None  # None: half of the memory
    retention_days: PositiveFloat | None = None
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    limits: Limits = Limits()

    def __init__(self, **given: Any) -> None:
        try:
            super().__init__(**given)
        except ValidationError as error:
            faults = (Fault(_variable(item["loc"]), item["msg"]) for item in error.errors())
            raise InvalidInput(*faults) from None
        except SettingsError as error:
            raise invalid("settings", str(error)) from None


def _variable(location: tuple[int | str, ...]) -> str:
    return "TAILBOUND_" + "__".join(map(str, location)).upper()
