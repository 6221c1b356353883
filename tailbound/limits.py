"""Limits on input, set well above real use."""

from pydantic import BaseModel, ConfigDict, PositiveInt


class Limits(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    request_bytes: PositiveInt = 256 * 2**20
    upload_bytes: PositiveInt = 4 * 2**30
    unpacked_bytes: PositiveInt = 8 * 2**30  # a table once unzipped, and as 8-byte numbers
    working_bytes: PositiveInt = 2**30  # see budget.py
    table_columns: PositiveInt = 100_000
    yaml_bytes: PositiveInt = 8 * 2**20  # YAML parses a hundred times slower than JSON
    yaml_alias_values: PositiveInt = 1_000_000  # what aliases add to a document, once expanded
    document_values: PositiveInt = 20_000_000
    expression_length: PositiveInt = 100_000
    expression_depth: PositiveInt = 100  # also after `define` is expanded
    expression_nodes: PositiveInt = 50_000  # distinct operations in the whole problem
    variables: PositiveInt = 100_000
    constraints: PositiveInt = 100_000
    chains: PositiveInt = 1_000_000
    chain_values: PositiveInt = 50_000_000  # chains × (variables + constraints + thresholds)
