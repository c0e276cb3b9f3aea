"""What a run's summary suggests that the user change."""

from collections.abc import Iterator

from safemesh.model import Plain

_NAMED = 12


def advice(summary: Plain) -> Iterator[str]:
    """Whole sentences, and none for a run that went well."""
    misses = [
        f"{_rounded_up(size)} for {agent}.{state}"
        for agent, sizes in summary.get("misses", {}).items()
        for state, size in sizes.items()
    ]
    if misses:
        rest = ", and as under `misses` in summary.json for the rest" * (len(misses) > _NAMED)
        yield (
            "The model would have covered every move with a further disturbance in each step, or "
            f"with noise_bounds wider on both sides, of {', '.join(misses[:_NAMED])}{rest}. "
            "That is evidence from this run, and no proof."
        )
    reasons = summary["reasons"]
    if reasons and summary.get("passed") == 0:
        why = {
            "outside": "the state was outside the safe set",
            "invalid": "the learners gave nothing usable",
            "backup": "the filter turned all down; see how far the set reaches, with `verify`",
        }.get(max(reasons, key=reasons.get), "decisions came too late for the deadline")
        yield f"No learner's input ever reached the plant: {why}."


def _rounded_up(size: float) -> str:
    return f"{1.01 * size:.3g}"
