"""A site's disclosure policy. The coordinator never sees it and cannot loosen it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import Field, ValidationError

from protocol.errors import InputError
from protocol.plan import read_toml
from protocol.section import Section, describe_faults
from protocol.stored import require_format


class Policy(Section):
    min_rows: int = Field(10, ge=1, description="Fewest usable rows to take part.")
    min_cell: int = Field(5, ge=1, description="No attributable count from 1 to one less than this.")
    max_parameter_share: float = Field(0.33, gt=0, description="Coefficients per row contributed to a model.")
    max_row_share: float = Field(0.5, gt=0, le=1, description="Share of an attributable weight on one row.")
    max_rounds: int = Field(100, ge=1, description="Distinct requests for one approval, refused ones included.")
    allow_trees: bool = Field(False, description="Whether fitted trees may leave the site.")


def parse_policy(content: Mapping[str, Any], origin: str = "the policy") -> Policy:
    keys = dict(content)
    require_format(keys.pop("format", None), origin)
    try:
        return Policy.model_validate(keys)
    except ValidationError as error:
        raise InputError(f"{origin} is not a valid policy: " + "; ".join(describe_faults(error))) from None


def read_policy(path: str | Path) -> Policy:
    return parse_policy(read_toml(Path(path), "policy file"), str(path))
