"""Tables of keys in users' files, checked by pydantic, with errors in plain words."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, ClassVar, Self, TypeVar

from pydantic import BaseModel, ConfigDict, PlainValidator, ValidationError, model_validator

from safemesh.errors import InputError
from safemesh.reading import values
from safemesh.reading.wording import at, shown

T = TypeVar("T")
_REMARKS = {
    "description comment comments note notes title author unit units": (
        "keep such text in a comment, after # in TOML or // in JSON"
    )
}

Name = Annotated[str, PlainValidator(values.name)]
Finite = Annotated[float, PlainValidator(values.finite)]
Positive = Annotated[float, PlainValidator(values.positive)]
NotNegative = Annotated[float, PlainValidator(values.not_negative)]
Fraction = Annotated[float, PlainValidator(values.fraction)]
Whole = Annotated[int, PlainValidator(values.whole)]


def choice(*options: str) -> PlainValidator:
    """One of `options`, in any letter case."""
    return PlainValidator(lambda value: values.one_of(value, options, "choice"))


def require_format(document: object, latest: int) -> None:
    """Refuse a later format before its new keys are called unknown."""
    for key, value in document.items() if isinstance(document, Mapping) else ():
        if values.tidy(str(key)).lower() == "format" and value is not None:
            with at("format"):
                if not 1 <= (number := values.whole(value)) <= latest:
                    advice = "; upgrade safemesh" if number > latest else ""
                    raise InputError(f"this version reads format {latest}, not {number}{advice}")


def by_name(value: object, convert: Callable[[Any], T]) -> dict[str, T]:
    """A table whose keys are the user's own names. Empty lists and tables are left out."""
    value = values.unwrapped(value)
    if not isinstance(value, Mapping):
        raise InputError(f"expected a table of names and values, found {shown(value)}")
    names = [values.name(key) for key in value]
    values.require_distinct(names, "name")
    table = {}
    for name, item in zip(names, value.values(), strict=True):
        with at(name):
            if item is None or (isinstance(item, str) and not item):  # MATLAB writes NaN as null
                raise InputError(f"expected a value, found {shown(item)}")
            if not values.is_absent(item):
                table[name] = convert(item)
    return table


def each(value: object, convert: Callable[[Any], T], what: str = "entry") -> list[T]:
    """A list of items, where an error says which one is wrong."""
    items = []
    for index, item in enumerate(values.as_list(value), 1):
        with at(f"{what} {index}"):
            items.append(convert(item))
    return items


class Table(BaseModel):
    """Keys match in any letter case, an unknown one is refused, and an empty one is absent."""

    model_config = ConfigDict(defer_build=True)
    ADVICE: ClassVar[dict[str, str]] = {}
    """What to write instead, for keys that people expect: lower-case names parted by spaces."""

    @model_validator(mode="before")
    @classmethod
    def _match_keys(cls, data: object) -> dict[str, object]:
        return cls.known_keys(data)

    @classmethod
    def known_keys(cls, data: object) -> dict[str, object]:
        """The entries that hold something, under the exact names of their keys."""
        data = values.unwrapped(data)
        if not isinstance(data, Mapping):
            raise InputError(f"expected a table of keys and values, found {shown(data)}")
        keys = [cls._key(key) for key in data]
        values.require_distinct(keys, "key")
        return {k: v for k, v in zip(keys, data.values(), strict=True) if not values.is_absent(v)}

    @classmethod
    def _key(cls, given: object) -> str:
        try:
            return values.one_of(given, cls.model_fields, "key")
        except InputError:
            word = values.name(given).casefold()
            for words, advice in (cls.ADVICE | _REMARKS).items():
                if word in words.split():
                    raise InputError(f"unknown key {shown(given)}; {advice}") from None
            raise

    @classmethod
    def read(cls, data: object) -> Self:
        """Check `data`, and raise the first thing wrong with it as an InputError."""
        try:
            return cls.model_validate(data)
        except ValidationError as errors:
            error = errors.errors(include_url=False, include_input=False)[0]
        place = [str(part) for part in error["loc"]]
        if error["type"] == "missing":
            raise InputError(f"the key {shown(place[-1])} is missing or empty")
        raise InputError(": ".join([*place, str(error.get("ctx", {}).get("error", error["msg"]))]))
