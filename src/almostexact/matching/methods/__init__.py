"""The methods of matching, one in each file."""

from almostexact.errors import InputError, option
from almostexact.matching.methods.base import Matcher
from almostexact.matching.methods.dame import Dame
from almostexact.matching.methods.dame_malts import DameMalts
from almostexact.matching.methods.flame import Flame
from almostexact.matching.methods.hybrid import Hybrid
from almostexact.matching.methods.malts import Malts
from almostexact.options import Options
from almostexact.options.checks import choice
from almostexact.options.declaration import declared

METHODS: dict[str, type[Matcher]] = {m.name: m for m in (Dame, Flame, Hybrid, Malts, DameMalts)}


def matcher_for(options: Options) -> Matcher:
    """It has checked the options."""
    method = METHODS[choice("method", options.method, tuple(METHODS))]
    for name in declared(options):
        others = [other.name for other in METHODS.values() if name in other.supports]
        if others and name not in method.supports and not options.is_usual(name):
            verb = "does not apply to" if name in Dame.supports else "has no meaning for"
            raise InputError(
                f"{option(name)} {verb} {option('method', method.name)}. Leave it out, or use "
                f"{option('method', others[0])}."
            )
    matcher = method(options)
    matcher.check_options()
    return matcher
