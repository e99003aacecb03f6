"""Quoting text from a pirate's server, which may repeat a password from the request in any form.

No search for the password can find every way to cut or encode it. So only words from a fixed list are ever shown.
"""

import re
from urllib.parse import unquote

# The usual words of error pages, and of our manifest parsers' messages.
_WORDS = """
400 401 402 403 404 410 429 451 500 502 503 504 a about access account active address again allowed already an and
another are at attention attributes authentication available bad banned be been blocked browser busy by can cannot
captcha channel characters check checking client closed connection connections cookie cookies could country dash denied
device devices disabled do does domain down duration each element elements enable ended error exceeded exist expired
failed file followed for forbidden found from gateway geo gone has have here hold hotlink hotlinking human in incorrect
internal invalid ip is it its javascript just key later limit lines link list live log login long maintenance make
malformed manifest many max maximum may missing moment more most moved must no not number of offline on one only
open-ended or origin over packager page password period permission play player playlist please private proxy rate
reached referer refused region removed representations request requests required restricted retry say says segment
segments segmenttemplate server service session sign signature so soon sorry start stream subscription suspended tags
than the this timed timeline timeout to token too try unauthorized unavailable unknown user username valid variables
verify video vpn wait was which with write wrong xml you your
"""
_KNOWN = frozenset(_WORDS.split())
_WORD = re.compile(r"([A-Za-z0-9-]+)[.,:;!?]?")
# Shorter words, such as "is", occur inside many an address by chance.
_SHORTEST_SECRET = 4
_MOST_WORDS = 24


def quoted(text: str, request: str = "") -> str:
    """Return the start of `text`, with "…" for each run of words that are not in the list.

    Words that occur in `request` are left out too, because a password can be made of plain words.
    """
    request, shown = unquote(request).lower(), list[str]()
    for each in re.findall(r"[^\s\x00-\x1f]+", text)[:_MOST_WORDS]:
        word = found[1].lower() if (found := _WORD.fullmatch(each)) else ""
        if word in _KNOWN and (len(word) < _SHORTEST_SECRET or word not in request):
            shown.append(each)
        elif shown[-1:] != ["…"]:
            shown.append("…")
    return " ".join(shown)
