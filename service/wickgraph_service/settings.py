"""Settings. Each is also the environment variable WICKGRAPH_ followed by its name in capitals."""

import os
from pathlib import Path

from pydantic import Field, PositiveFloat, PositiveInt, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict


def _default_data_dir() -> Path:
    return Path(os.environ.get("XDG_DATA_HOME") or os.path.expanduser("~/.local/share")) / "wickgraph"


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="WICKGRAPH_", env_ignore_empty=True)

    host: str = "127.0.0.1"
    port: int = Field(8000, ge=0, le=65535)
    api_key: str | None = Field(None, repr=False)
    api_keys: str | None = Field(None, repr=False)
    idle_seconds: PositiveFloat = 30
    data_dir: Path = Field(default_factory=_default_data_dir)
    compile_ahead: bool = False
    batching: bool = True

    max_queue: PositiveInt = 256
    max_store_bytes: PositiveInt = 4 << 30
    max_body_bytes: PositiveInt = 256 << 20
    max_nesting: PositiveInt = 16
    max_edges: PositiveInt = 4_000_000
    max_degree: PositiveInt = 1_000_000
    max_batch: PositiveInt = 1_000_000
    max_genus: int = Field(6, ge=0, le=8)
    max_bits: int = Field(1 << 17, ge=53)
    max_memory_bytes: PositiveInt = 12 << 30
    max_seconds: PositiveFloat = 600
    max_jobs: PositiveInt = 256
    max_job_bytes: PositiveInt = 1 << 30
    job_expiry_seconds: PositiveFloat = 900

    @field_validator("port", mode="before")
    @classmethod
    def _without_a_link(cls, port: object) -> object:
        """Kubernetes sets WICKGRAPH_PORT=tcp://... for a Service named wickgraph, and that is not this pod's port."""
        return cls.model_fields["port"].default if isinstance(port, str) and port.startswith("tcp://") else port

    @field_validator("api_keys")
    @classmethod
    def _has_a_key(cls, keys: str | None) -> str | None:
        if keys is not None and not keys.replace(",", "").strip():
            raise ValueError("give at least one key, or leave it unset")
        return keys

    @property
    def keys(self) -> list[str]:
        """All that open the service. If there are none, it is open to anyone."""
        return [key for key in (self.api_key, *map(str.strip, (self.api_keys or "").split(","))) if key]
