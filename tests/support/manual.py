"""Reading the manual."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = sorted((ROOT / "docs").rglob("*.md"))


def page(name):
    """The page with this file name, in whichever folder."""
    [path] = [each for each in PAGES if each.name == name]
    return path.read_text()


def section(name, heading):
    """What stands under one of a page's main headings."""
    [text] = re.findall(rf"^## {re.escape(heading)}\n(.*?)(?=^## |\Z)", page(name), re.MULTILINE | re.DOTALL)
    return text
