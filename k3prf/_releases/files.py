"""From each format of saved content to the next."""

from k3prf._base.storage import UPGRADES, Content

_MODELS = ("k3prf", "ensemble", "auto", "nowcast")


def _from_format_1(content: Content) -> Content:
    """Format 2 brought `append`, landmarks and controls."""
    if content.get("formula"):
        content = content | {"formula": {"controls": None} | content["formula"]}
    return {"formula": None, "appended": None, "points": None} | content


def _from_format_2(content: Content) -> Content:
    """Format 3 describes models that are not fitted too, and more of a backtest.

    A backtest's new settings have defaults that mean what the older ones did.
    """
    if content["kind"] in _MODELS:
        return {"fitted": True} | content
    return content


def install() -> None:
    UPGRADES.update({1: _from_format_1, 2: _from_format_2})
