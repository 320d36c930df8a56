"""`onebit health`."""

from onebit.live.options import LinkOptions


def command(*, link: LinkOptions) -> None:
    """Exit 0 if a controller answers within 3 s, and 1 if not. Its own --key is enough."""
    from onebit.live.tools import check_health

    check_health(link)
    print("healthy")
