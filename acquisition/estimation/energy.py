"""The energy of an acquisition, from the figures that its front end states."""

from protocol.records import Header


def energy_per_sample(
    header: Header, decisions_per_sample: float
) -> tuple[float | None, list[str]]:
    """Joules, or None if nothing is stated; and the parts that are used but have no figure."""
    stated = header.sensor.datasheet.energy
    if stated is None:
        return None, []
    uses = {"decision": decisions_per_sample, "hold": 1.0}
    if header.settings.search is None:
        uses["tap"] = decisions_per_sample * header.sensor.size
    joules = {part: getattr(stated, part) for part in uses}
    omitted = [f"energy_per_{part}" for part, figure in joules.items() if figure is None]
    return sum(uses[part] * (figure or 0.0) for part, figure in joules.items()), omitted
