"""What `palm verify` and `palm window` claim, in the user's words and in the library's."""

import re
from dataclasses import dataclass

import palm
from palm._algebra.expressions import Constraint, values_at
from palm._base.arrays import Floats
from palm._study.study import Study
from palm._tables.text import quote, tidy

_NUMBERED = re.compile(r"[Cc]laim (\d+)")


@dataclass(frozen=True)
class Claims:
    """One `--limit` may make several of the library's claims, as a two-sided one does.

    Attributes:
        texts: Each `--limit`, then each slope.
        owners: For each of `constraints`, the position of its text.
    """

    texts: list[str]
    constraints: list[Constraint]
    owners: list[int]

    @classmethod
    def of(cls, study: Study) -> "Claims":
        groups = list(study.limits.items())
        for name, rises in study.region.slopes:
            slope = palm.derivative(study.model, study.space.fields.index(name))
            text = f"{study.target} {'rises' if rises else 'falls'} with {name}"
            groups.append((text, [slope >= 0 if rises else slope <= 0]))
        owners = [place for place, (_, own) in enumerate(groups) for _ in own]
        return cls([text for text, _ in groups], [c for _, own in groups for c in own], owners)

    def broken_at(self, x: Floats) -> set[int]:
        """The positions of the texts that a point breaks."""
        pairs = zip(self.owners, self.constraints, strict=True)
        return {owner for owner, own in pairs if values_at(own.excess, x[None])[0] > 0}

    def text_of(self, claim: int) -> str:
        """Of one of the library's, among which the rules come last."""
        return tidy(self.texts[self.owners[claim]]) if claim < len(self.owners) else "a rule"

    def reworded(self, message: str) -> str:
        """A message of the library's, with no claim numbers."""
        message = message.replace(" at x,", " at this point,")
        return _NUMBERED.sub(lambda match: quote(self.text_of(int(match[1]))), message)
