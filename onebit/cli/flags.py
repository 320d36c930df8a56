"""Turn a dataclass of options into flags, so that each option is declared once."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer


def with_option_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Replace each parameter annotated with a dataclass of options by a flag for each field.

    `Annotated[dict, Options]` gets, in place of an instance, only the flags that were given.
    """
    signature = inspect.signature(command)
    groups: dict[str, tuple[Any, bool]] = {}
    for name, parameter in signature.parameters.items():
        options = getattr(parameter.annotation, "__metadata__", [parameter.annotation])[0]
        if isinstance(options, type) and dataclasses.is_dataclass(options):
            groups[name] = options, options is not parameter.annotation
    parameters = {n: p for n, p in signature.parameters.items() if n not in groups}
    for options, partial in groups.values():
        for field in _flagged(options):
            parameters.setdefault(
                field.name, _flag(field, options, None if partial else field.default)
            )

    @functools.wraps(command)
    def with_options(**values: Any) -> None:
        arguments = {name: values[name] for name in signature.parameters.keys() - groups}
        for name, (options, partial) in groups.items():
            given = {
                f.name: values[f.name] for f in _flagged(options) if values[f.name] is not None
            }
            arguments[name] = given if partial else options(**given)
        command(**arguments)

    with_options.__signature__ = signature.replace(parameters=list(parameters.values()))  # type: ignore[attr-defined]
    with_options.__annotations__ = {name: p.annotation for name, p in parameters.items()}
    return with_options


def _flagged(options: Any) -> list[dataclasses.Field[Any]]:
    return [field for field in dataclasses.fields(options) if "help" in field.metadata]


def _flag(field: dataclasses.Field[Any], options: Any, default: Any) -> inspect.Parameter:
    kind = field.metadata["kind"]
    flag = typer.Option(
        f"--{field.name.replace('_', '-')}",
        help=field.metadata["help"],
        rich_help_panel=options.__name__.removesuffix("Options"),
        envvar=f"ONEBIT_{field.name.upper()}",
        show_envvar=False,
    )
    annotation = Annotated[kind | None if default is None else kind, flag]  # type: ignore[valid-type]
    return inspect.Parameter(
        field.name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation
    )
