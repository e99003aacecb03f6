"""Rewording pydantic's validation errors as plain sentences."""

import re

_REWORDINGS = {
    r": Field required": " is required",
    r": Extra inputs are not permitted": " is not a field of this request",
    r": Input should be greater than or equal to": " must be at least",
    r": Input should be less than or equal to": " must be at most",
    r": Input should be a valid integer.*": " must be a whole number",
    r": Input should be a valid number.*": " must be a number",
    r": Input should be a valid boolean.*": " must be true or false",
    r": Input should be a valid string.*": " must be text",
    r": Input should be a valid dictionary.*": " must be a JSON object",
    r": Input should be( a(?= valid))?( valid)?": r" must be\1",
    r": (String|List) should have at least 1 .*": " must not be empty",
    r": (?:String|List) should have at most (\d+ \w+).*": r" may have at most \1",
    r": String should match pattern.*": " holds a character that is not allowed",
    r": could not (parse value and unit from byte string|interpret byte unit.*)": " must be a size, such as 8GiB",
    r": Path does not point to a file": " must be the path of a file",
}


def plainly(message: str) -> str:
    """Reword a message of the form "name: pydantic's text". Return any other message unchanged."""
    name, colon, words = message.partition(": ")
    for pattern, replacement in _REWORDINGS.items():
        if found := re.match(pattern, colon + words):
            return name + found.expand(replacement) + found.string[found.end() :]
    return message
