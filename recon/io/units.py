"""The units of length and time of OME-XML and OME-Zarr, and ImageJ's spellings of them. No other is guessed."""

import unicodedata
import warnings
from collections.abc import Mapping

_PREFIXES = {
    **{"Y": ("yotta", 24), "Z": ("zetta", 21), "E": ("exa", 18), "P": ("peta", 15), "T": ("tera", 12)},
    **{"G": ("giga", 9), "M": ("mega", 6), "k": ("kilo", 3), "h": ("hecto", 2), "da": ("deca", 1), "": ("", 0)},
    **{"d": ("deci", -1), "c": ("centi", -2), "m": ("milli", -3), "µ": ("micro", -6), "n": ("nano", -9)},
    **{"p": ("pico", -12), "f": ("femto", -15), "a": ("atto", -18), "z": ("zepto", -21), "y": ("yocto", -24)},
}
_INCHES = {"thou": 1e-3, "pt": 1 / 72, "li": 1 / 12, "inch": 1, "ft": 12, "yd": 36, "mi": 63360}

MICROMETRES = {f"{symbol}m": float(f"1e{power + 6}") for symbol, (_, power) in _PREFIXES.items()}
MICROMETRES |= {unit: 25400.0 * inches for unit, inches in _INCHES.items()}
MICROMETRES |= {"Å": 1e-4, "ua": 1.495978707e17, "ly": 9.4607304725808e21, "pc": 3.0856775814913673e22}
SECONDS = {f"{symbol}s": float(f"1e{power}") for symbol, (_, power) in _PREFIXES.items()}
SECONDS |= {"min": 60.0, "h": 3600.0, "d": 86400.0}

_WORDS = {
    **{
        name + word: symbol + unit
        for symbol, (name, _) in _PREFIXES.items()
        for word, unit in (("meter", "m"), ("metre", "m"), ("second", "s"))
    },
    **{"micron": "µm", "angstrom": "Å", "ångström": "Å", "inch": "inch", "inches": "inch", "foot": "ft", "yard": "yd"},
    **{"mile": "mi", "parsec": "pc", "sec": "s", "msec": "ms", "minute": "min", "hour": "h", "hr": "h", "day": "d"},
}
_SYMBOLS = {"um": "µm", "us": "µs", "in": "inch"}


def unit_named(name: object) -> str | None:
    """The symbol of a known unit, None for pixels or no unit, and otherwise the name as it is."""
    # Greek mu and the angstrom sign look like the letters that OME uses. Case matters in a symbol: Pm is not pm.
    text = unicodedata.normalize("NFC", str(name or "")).strip().replace("\u03bc", "\u00b5")
    word = text.lower().removesuffix("s")
    if text == "" or word == "pixel":
        return None
    return _WORDS.get(text.lower()) or _WORDS.get(word) or _SYMBOLS.get(text, text)


def in_one_unit(
    lengths: Mapping[str, tuple[float, str | None]], to: str | None = None
) -> tuple[dict[str, float], str | None]:
    """Each axis's length and unit, in the unit of X, or in ``to`` if that can be had from it.

    A length that cannot be compared with X's is left out, since their ratio would be made up.
    """
    if not lengths:
        return {}, None
    unit = lengths["X" if "X" in lengths else next(iter(lengths))][1]
    unit = to if to and unit in MICROMETRES else unit
    size = {}
    for axis, (length, own) in lengths.items():
        if own == unit:
            size[axis] = length
        elif own in MICROMETRES and unit in MICROMETRES:
            size[axis] = length * MICROMETRES[own] / MICROMETRES[unit]
        else:
            warnings.warn(
                f"the pixel size along {axis}, {length:g} {own or 'with no unit'}, cannot be compared with the others "
                f"({unit or 'no unit'}) and is left out; --spacing gives the ratios",
                stacklevel=2,
            )
    if unit is not None and unit not in MICROMETRES:
        warnings.warn(f"{unit!r} is no known length, so only the ratios of the pixel size are used", stacklevel=2)
    return size, unit
