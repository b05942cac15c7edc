"""The base that lets our immutable values round-trip through Cirq's JSON."""

from collections.abc import Iterable
from typing import Any, ClassVar

import attrs

NAMESPACE = "cirq_eigenphase"


def tuples(value: Any) -> Any:
    """JSON's lists as the tuples that they were."""
    return tuple(map(tuples, value)) if isinstance(value, list) else value


def as_tuple(values: Iterable[Any]) -> tuple[Any, ...]:
    """`tuple` as an attrs converter, in a form that mypy follows."""
    return tuple(values)


class Plain:
    """An attrs class, stored under its name by its fields. Both are part of the file format."""

    __slots__ = ()
    by_json_name: ClassVar[dict[str, Any]] = {}

    def __init_subclass__(cls) -> None:
        Plain.by_json_name[f"{NAMESPACE}.{cls.__name__}"] = cls

    @classmethod
    def _json_namespace_(cls) -> str:
        return NAMESPACE

    def _json_dict_(self) -> dict[str, Any]:
        return attrs.asdict(self, recurse=False)  # type: ignore[arg-type]

    @classmethod
    def _from_json_dict_(cls, **fields: Any) -> Any:
        fields.pop("cirq_type", None)
        return cls(**{name: tuples(value) for name, value in fields.items()})
