"""Turn a dataclass of options into flags, so that each option is declared once."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer


def with_option_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Replace each parameter annotated with a dataclass of options by a flag for each field."""
    signature = inspect.signature(command)
    groups = {
        name: parameter.annotation
        for name, parameter in signature.parameters.items()
        if dataclasses.is_dataclass(parameter.annotation)
    }
    parameters = {n: p for n, p in signature.parameters.items() if n not in groups}
    for options in groups.values():
        for field in _flagged(options):
            parameters.setdefault(field.name, _flag(field, options))

    @functools.wraps(command)
    def with_options(**values: Any) -> None:
        built = {
            name: options(**{field.name: values[field.name] for field in _flagged(options)})  # type: ignore[operator]
            for name, options in groups.items()
        }
        command(**{name: values[name] for name in signature.parameters.keys() - groups}, **built)

    with_options.__signature__ = signature.replace(parameters=list(parameters.values()))  # type: ignore[attr-defined]
    with_options.__annotations__ = {name: p.annotation for name, p in parameters.items()}
    return with_options


def _flagged(options: Any) -> list[dataclasses.Field[Any]]:
    return [field for field in dataclasses.fields(options) if "help" in field.metadata]


def _flag(field: dataclasses.Field[Any], options: Any) -> inspect.Parameter:
    kind = field.metadata["kind"]
    flag = typer.Option(
        f"--{field.name.replace('_', '-')}",
        help=field.metadata["help"],
        rich_help_panel=options.__name__.removesuffix("Options"),
        envvar=f"ONEBIT_{field.name.upper()}",
        show_envvar=False,
    )
    annotation = Annotated[kind | None if field.default is None else kind, flag]  # type: ignore[valid-type]
    return inspect.Parameter(
        field.name, inspect.Parameter.KEYWORD_ONLY, default=field.default, annotation=annotation
    )
