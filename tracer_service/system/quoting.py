"""Quoting text from a pirate's server, which may repeat a password from the request in any form.

No search for the password can find every way to cut or encode it. So only words from a fixed list are ever shown.
"""

import re
from urllib.parse import unquote

# The usual words of error pages.
_WORDS = """
400 401 402 403 404 410 429 451 500 502 503 504 a about access account active address again allowed already an and
another are at attention authentication available bad banned be been blocked browser busy by can cannot captcha channel
check checking client closed connection connections cookie cookies could country denied device devices disabled do does
domain down enable ended error exceeded exist expired failed file for forbidden found from gateway geo gone has have
here hotlink hotlinking human in incorrect internal invalid ip is it its javascript just key later limit link list live
log login long maintenance make manifest many max maximum may missing moment more most moved must no not number of
offline on one only or origin over page password permission play player playlist please private proxy rate reached
referer refused region removed request requests required restricted retry say says segment segments server service
session sign signature so soon sorry start stream subscription suspended than the this timed timeout to token too try
unauthorized unavailable unknown user username valid verify video vpn wait was which with wrong you your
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
