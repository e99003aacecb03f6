"""Putting a DASH manifest's values in the forms that its schema requires, so that an odd one costs only itself."""

import re
from collections.abc import Callable
from fractions import Fraction

from lxml import etree

from tracer_service.media.manifests import values
from tracer_service.media.manifests.listing import ManifestError

NAMESPACE = "{urn:mpeg:dash:schema:mpd:2011}"
_AMOUNT = r"(?:(\d{1,20}(?:[.,]\d{0,20})?|[.,]\d{1,20})%s)?"
_DURATION = re.compile("P" + _AMOUNT * 4 % tuple("YMWD") + "(?:T" + _AMOUNT * 3 % tuple("HMS") + ")?", re.ASCII | re.I)
_UNIT_SECONDS = (365 * 86_400, 30 * 86_400, 7 * 86_400, 86_400, 3600, 60, 1)
# lxml takes quadratic time to list an element's attributes.
_MOST_ATTRIBUTES = 100


def seconds_in(duration: str | None) -> float:
    """Return the seconds in as much of an ISO 8601 duration as can be read."""
    if not (found := _DURATION.match((duration or "").strip())):
        return float(values.number(duration) or 0)
    amounts = (float(amount.replace(",", ".")) for amount in found.groups("0"))
    return sum(amount * unit for amount, unit in zip(amounts, _UNIT_SECONDS, strict=True))


def _duration(text: str) -> str | None:
    if re.fullmatch(r"P(\d{1,9}D)?T(?=.)(\d{1,9}H)?(\d{1,9}M)?(\d{1,9}(\.\d{1,20})?S)?", text, re.ASCII):
        return text
    return f"PT{seconds_in(text):.3f}S" if re.search("[0-9]", text) else None


def _integer(least: int) -> Callable[[str], str | None]:
    return lambda text: None if (value := values.integer(text, least)) is None else str(value)


def _date(text: str) -> str | None:
    if not (value := values.date(text)):
        return None
    return text if re.fullmatch(r"[\d-]{10}T[\d:]{8}(\.\d+)?(Z|[+-]\d\d:\d\d)?", text) else value.isoformat()


def _frame_rate(text: str) -> str | None:
    if re.fullmatch("[0-9]+/[1-9][0-9]*", text):
        return text
    return str(Fraction(value).limit_denominator(1001)) if (value := values.number(text)) else None


# Each function returns a value's valid form, or None to remove the attribute, so that its default applies.
_NAMES_BY_FORM: dict[str, Callable[[str], str | None]] = {
    "t d startNumber presentationTimeOffset bandwidth minBandwidth maxBandwidth startWithSAP": _integer(0),
    "timescale duration width height minWidth maxWidth minHeight maxHeight": _integer(1),
    "r": _integer(-(1 << 31)),
    "frameRate minFrameRate maxFrameRate": _frame_rate,
    "availabilityStartTime availabilityEndTime publishTime": _date,
    "start mediaPresentationDuration minimumUpdatePeriod minBufferTime timeShiftBufferDepth": _duration,
    "suggestedPresentationDelay maxSegmentDuration maxSubsegmentDuration": _duration,
}
_FORMS = {name: form for names, form in _NAMES_BY_FORM.items() for name in names.split()}
_FORMS_BY_ELEMENT = dict.fromkeys(["AdaptationSet", "Representation", "SegmentTemplate", "S"], _FORMS) | {
    "MPD": _FORMS | {"type": lambda text: "dynamic" if text.strip().lower() == "dynamic" else "static"},
    "Period": _FORMS | {"duration": _duration},
}


def mend(root: etree._Element) -> None:
    for name, forms in _FORMS_BY_ELEMENT.items():
        for element in root.iter(NAMESPACE + name):
            if len(element.attrib) > _MOST_ATTRIBUTES:
                raise ManifestError(f"an element has more than {_MOST_ATTRIBUTES} attributes")
            for attribute, text in element.items():
                if attribute in forms and (valid := forms[attribute](text)) != text:
                    if valid is None:
                        del element.attrib[attribute]
                    else:
                        element.set(attribute, valid)
    for position, representation in enumerate(root.iter(f"{NAMESPACE}Representation")):
        # The schema requires both.
        representation.set("id", representation.get("id", str(position)))
        representation.set("bandwidth", representation.get("bandwidth", "0"))
