"""A section of a problem document, and the advice for a key that it does not have."""

from collections.abc import Mapping
from typing import ClassVar

from pydantic import BaseModel, ConfigDict, model_validator

from tailbound.errors import suggestion
from tailbound.problem.fields import mistake, shown

# What other tools call our keys.
SYNONYMS = {
    "constraints": ["subject_to"],
    "st": ["subject_to"],
    "objective": ["minimize"],
    "min": ["minimize", "lower"],
    "max": ["maximize", "upper"],
    "lb": ["lower"],
    "ub": ["upper"],
    "bounds": ["lower"],
    "shape": ["size"],
    "parameters": ["data"],
    "path": ["file"],
    "weights": ["probabilities", "probability"],
    "p": ["probabilities"],
    "probs": ["probabilities"],
    "sep": ["delimiter"],
    "separator": ["delimiter"],
    "dropna": ["drop_incomplete"],
    "index_col": ["index"],
    "na_values": ["missing"],
    "dist": ["distribution"],
    "tol": ["tolerance"],
    "timeout": ["time_limit"],
}


class Section(BaseModel):
    """A mapping with fixed keys, in which a null means that the key is absent."""

    model_config = ConfigDict(extra="forbid")
    example: ClassVar[str] = ""
    advice: ClassVar[dict[str, str]] = {}  # for some keys that are not its own
    top_level: ClassVar[set[str]] = set()  # the keys that only the whole document has

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: object) -> object:
        if isinstance(given, cls):
            return given
        if not isinstance(given, Mapping | None):
            raise mistake(f"Expected a mapping such as {cls.example}, not {shown(given)}.")
        given = given or {}
        known = cls.model_fields
        unknown = [] if cls._takes_other_keys(given) else [key for key in given if key not in known]
        if unknown:
            misspelt = (key for key in unknown[:20] if suggestion(str(key), known))
            key = unknown[0] if len(unknown) == 1 else next(misspelt, unknown[0])
            raise mistake(f"Unknown key {shown(key)}.{cls._advice(str(key))}", key)
        return {key: value for key, value in given.items() if value is not None}

    @classmethod
    def _takes_other_keys(cls, given: Mapping[str, object]) -> bool:
        return False

    @classmethod
    def _advice(cls, key: str) -> str:
        if ":" in key:
            return " Put a space after the colon."
        if key[:1].isdigit():
            return " A comma ends a value: use a decimal point and no thousands separator."
        for meant in SYNONYMS.get(key.lower(), ()):
            if meant in cls.model_fields:
                return f" Did you mean '{meant}'?"
        if key.lower() in cls.advice:
            return f" {cls.advice[key.lower()]}"
        if key in cls.top_level:
            return " It belongs at the top level: check its indentation."
        known = cls.model_fields
        return suggestion(key, known) or f" The keys here are {', '.join(known)}."

    def _one_of(self, *keys: str, required: bool = True) -> None:
        given = [key for key in keys if getattr(self, key) is not None]
        if len(given) > 1:
            raise mistake(f"Give only one of {' and '.join(given)}.", given[1])
        if required and not given:
            raise mistake(f"Give one of {', '.join(keys)}, as in {self.example}.")
