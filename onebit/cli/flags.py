"""Turn a dataclass of options into flags, so that each option is declared once."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

MANY = "many"


def with_option_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Replace each parameter annotated with a dataclass of options by a flag for each field.

    `Annotated[dict, Options]` gets, in place of an instance, only the flags that were given. With
    `MANY` after that, each is a list of the texts given, but for those that take a pair.
    """
    signature = inspect.signature(command)
    groups: dict[str, tuple[Any, bool]] = {}
    flags: dict[str, inspect.Parameter] = {}
    for name, parameter in signature.parameters.items():
        options, *marks = getattr(parameter.annotation, "__metadata__", [parameter.annotation])
        if isinstance(options, type) and dataclasses.is_dataclass(options):
            partial = options is not parameter.annotation
            groups[name] = options, partial
            for field in _flagged(options):
                default = None if partial else field.default
                flags.setdefault(field.name, _flag(field, options, default, MANY in marks))
    parameters = {n: p for n, p in signature.parameters.items() if n not in groups}
    parameters |= {n: p for n, p in flags.items() if n not in parameters}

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


def _flag(
    field: dataclasses.Field[Any], options: Any, default: Any, many: bool
) -> inspect.Parameter:
    kind = field.metadata["kind"]
    is_list = many and kind != tuple[float, float]
    flag = typer.Option(
        f"--{field.name.replace('_', '-')}",
        help=field.metadata["help"],
        rich_help_panel=options.__name__.removesuffix("Options"),
        metavar="LIST" if is_list else None,
        envvar=None if many else f"ONEBIT_{field.name.upper()}",
        show_envvar=False,
    )
    kind = list[str] if is_list else kind
    annotation = Annotated[kind | None if default is None else kind, flag]  # type: ignore[valid-type]
    return inspect.Parameter(
        field.name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation
    )
