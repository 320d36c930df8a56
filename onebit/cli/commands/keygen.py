"""`onebit keygen`."""

from pathlib import Path
from typing import Annotated

import typer

from onebit.feedback.text import printable


def command(
    name: Annotated[Path, typer.Argument(metavar="NAME", help="Such as keys/controller.")],
) -> None:
    """Make a key pair: NAME.key to hand out, and NAME.key_secret to keep."""
    from onebit.live.tools import create_keys

    public, secret = create_keys(name)
    print(f"public  {printable(str(public))}\nsecret  {printable(str(secret))}")
