"""What a label says: that it is the control arm, the treated one, or no answer at all."""

import re
from collections.abc import Sequence

from almostexact.reading.spellings import NO, YES

_NUMBERING = re.compile(r"^[\[(]?-?\d+([\]).:=-]+\s*|\s+([=:-]\s*)?)(?=[^\W\d])")  # "1. Yes"
_ARM = r"( (group|arm|condition|only))?"
_CONTROL = re.compile(
    r"\b(controls?|ctrl|placebo|sham|comparison|comparator|untreated|unexposed|wait(ing)? ?list"
    r"|(usual|standard|routine)( of)? care|(care|treatment|business) as usual)\b"
)
_CONTROL_ALONE = re.compile(
    rf"((the|active|matched|healthy) )?{_CONTROL.pattern}( control)?{_ARM}"
    r"|(no|not|non|never) ?(treated|treatment|exposed|exposure|intervention|drug|therapy)"
)
_TREATED = re.compile(r"\b(treated|treatment|exposed|intervention|experimental)\b")
_TREATED_ALONE = re.compile(rf"((the|active|new) )?{_TREATED.pattern}{_ARM}")
_NEGATED = re.compile(r"(no|not|never|without|did not|didn't) (?P<what>.+)")
_NO_ANSWER = re.compile(
    r"\b(do(es)?( not|n'?t) (know|remember|recall|apply)|dk|refus\w+|unknown|missing|n/?a|iap|niu"
    r"|inap(plicable)?|no (answer|data|reply)|non ?response|skip(ped)?|declined? to|invalid"
    r"|not (applicable|asked|known|stated|recorded|reported|answered|available|ascertained)"
    r"|not in universe|(prefer|rather) not|can('?t|not) (say|choose|remember)|lost to"
    r"|weiss nicht|keine angabe|ne sai[st] pas|no sabe|no contesta|weet niet)\b"
)
_UNDECIDED = re.compile(r"\b(unsure|not sure|undecided|no (opinion|response))\b")


def plain(label: object) -> str:
    words = _NUMBERING.sub("", str(label).replace("\u2019", "'").casefold().strip())
    return " ".join(re.sub(r"(?<=[^\W\d])[_-]", " ", words).split())


def are_yes_no(labels: Sequence[object]) -> bool:
    return set(map(plain, labels)) <= YES | NO


def means_no_answer(label: object) -> bool:
    return bool(_NO_ANSWER.search(plain(label))) or plain(label) in ("?", "")


def means_undecided(label: object) -> bool:
    """No answer either, unless it is the middle of a scale."""
    return bool(_UNDECIDED.search(plain(label)))


def may_be_control(label: object) -> bool:
    """Such a label is never suggested as the treated one."""
    word = plain(label)
    return word in {*NO, "none"} or bool(_CONTROL.search(word) or _NEGATED.match(word))


def treated_of_two(labels: Sequence[str | None]) -> int | None:
    """The place of the treated label, if the words plainly say it. None is a value without one."""
    if any(means_no_answer(label) for label in labels if label is not None):
        return None
    words = [plain(label or "") for label in labels]
    controls = [bool(_CONTROL_ALONE.fullmatch(word)) for word in words]
    if any(controls):
        return None if all(controls) else controls.index(False)
    for k, (word, other) in enumerate(zip(words, words[::-1], strict=True)):
        if _TREATED_ALONE.fullmatch(word) and not _TREATED.search(other):
            return k
        if re.match(r"yes\b", word) and re.match(r"no\b|$", other):
            return k
        if word == "no" and not other:
            return 1 - k
    return None
