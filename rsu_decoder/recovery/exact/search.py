"""The `exact` algorithm: checks a case, picks the search for it, and says what was proved.

`unique` and `inconsistent` come only from a search that dropped no prefix. A codebook's certificate
is never consulted: wherever one can be made, the search runs to its end, which the size of the
network bounds instead of a budget.
"""

import math
from dataclasses import replace
from functools import cached_property, lru_cache
from math import log, perm, pi

import numpy as np

from rsu_decoder.codebook.codebook import Codebook
from rsu_decoder.codebook.paths import is_enumerable
from rsu_decoder.common.errors import InputError
from rsu_decoder.recovery.exact.beam import DEFAULT_STEPS, Beam, Budget, Bytes, log_chances
from rsu_decoder.recovery.exact.explain import Explanation, find_fault
from rsu_decoder.recovery.exact.meet import MeetInTheMiddle, is_quick
from rsu_decoder.recovery.result import FLOAT_TOLERANCE, NodePath, Provenance, Recovery, conclude

_MEMO_FIELDS = 4096  # many routes for each of 255 sources, in about 2 MB
_MAX_HOPS = 255  # a symbol is held in a byte
_EXPLAINING_SHARE = 0.2
_DOUBT = 0.05  # the most causes that may be expected to fit by chance, when one is named

_Widths = tuple[tuple[int | None, float], ...]
_WIDTHS: _Widths = ((16, 1e-5), (128, 1e-4), (512, 1e-3), (None, 1), (None, 1))
"""Each beam's width (None for what the budget still allows), and the chance of a second fit below
which a path found by then is not worth the next beam."""


class ExactSearch:
    """`budget` is the steps that one packet may take, and `memo` how many answers are kept."""

    def __init__(
        self, codebook: Codebook, *, budget: int = DEFAULT_STEPS, memo: int = _MEMO_FIELDS
    ) -> None:
        if not codebook.is_binary:
            raise InputError(
                "exact needs signatures of only 0 and 1; for others use pl-omp or l-gomp"
            )
        self.budget = budget
        self.steps = 0
        """Spent on all packets so far."""
        self._codebook = codebook
        self._meet = MeetInTheMiddle(codebook)
        self._answer = lru_cache(memo)(self._search) if memo else self._search

    def recover(
        self, source: int, hops: int, provenance: Provenance, last_relay: int | None = None
    ) -> Recovery:
        nodes, symbols = self._codebook.nodes, self._codebook.symbols
        if len(provenance) != symbols:
            raise InputError(
                f"the provenance has {len(provenance)} symbols, and the codebook has {symbols}"
            )
        field = _as_bytes(provenance)
        if (
            field is None
            or not 0 < source < nodes
            or not 0 < hops <= _MAX_HOPS
            or max(field) > hops
            or not (last_relay is None or 0 < last_relay < nodes)
        ):
            return Recovery("inconsistent")
        return self._answer(int(source), int(hops), field, last_relay)

    @cached_property
    def _outward(self) -> Beam:
        return Beam(self._codebook)

    @cached_property
    def _inward(self) -> Beam:
        return Beam(self._codebook, backwards=True)

    def _search(self, source: int, hops: int, field: bytes, last_relay: int | None) -> Recovery:
        paths, complete = self._paths(source, hops, field, last_relay)
        recovery = conclude(paths, exhaustive=complete)
        if paths:
            return recovery
        detail, loop = self._explain(source, hops, np.frombuffer(field, np.uint8), last_relay)
        return replace(recovery, detail=detail, loop=loop)

    def _paths(
        self, source: int, hops: int, field: bytes, last_relay: int | None
    ) -> tuple[list[NodePath], bool]:
        """Some paths that fit, and whether they are all."""
        nodes = self._codebook.nodes
        if (
            hops >= nodes
            or not self._weighs_right(sum(field), hops)
            or (last_relay is not None and (last_relay == source) != (hops == 1))
        ):
            return [], True
        if not is_quick(nodes, hops):
            can_finish = is_enumerable(nodes, hops)
            widths = _WIDTHS[:1] if can_finish else _WIDTHS
            found = self._widen(source, hops, np.frombuffer(field, np.uint8), last_relay, widths)
            if found[1] or not can_finish:
                return found
        return self._meet.paths(source, hops, field, last_relay), True

    def _widen(
        self, source: int, hops: int, field: Bytes, last_relay: int | None, widths: _Widths
    ) -> tuple[list[NodePath], bool]:
        """Ever wider beams, from each end in turn: a path may begin unlikely and end plainly."""
        goal, ending = 0, ()  # type: int, NodePath
        if last_relay is not None:
            row = self._codebook.rows[last_relay, 0]
            rest = field.astype(np.int16) - self._codebook.signatures[row].astype(np.int16)
            if row < 0 or rest.min() < 0 or rest.max() >= hops:
                return [], True
            goal, ending, field, hops = int(last_relay), (0,), rest.astype(np.uint8), hops - 1
        budget = Budget(self.budget - self._explaining_steps)
        found: set[NodePath] = set()
        for turn, (width, tolerated) in enumerate(widths):
            beam, ends = (
                (self._inward, (goal, source)) if turn % 2 else (self._outward, (source, goal))
            )
            width = width or beam.widest(budget.left, hops)
            *_, last = beam.levels(ends[0], field, hops, width, budget, goal=ends[1])
            walks = last.walks[:, ::-1] if turn % 2 else last.walks
            found.update((*walk, *ending) for walk in walks.tolist())
            if last.complete or len(found) > 1:
                break
            if found and self._log_chance(field, hops) + self._log_routes(hops) < log(tolerated):
                break
        self.steps += budget.spent
        return list(found), last.complete

    def _explain(self, source: int, hops: int, field: Bytes, last_relay: int | None) -> Explanation:
        total = int(field.sum())
        signed = [count for count in (hops, hops - 1) if self._weighs_right(total, count)]
        if not signed:
            return Explanation()
        sides = []
        for beam, start in ((self._outward, source), (self._inward, 0)):
            budget = Budget(self._explaining_steps // 2)
            width = beam.widest(budget.limit, hops)
            sides.append(list(beam.levels(start, field, hops, width, budget)))
            self.steps += budget.spent
            if len(sides[0][1].walks) == 0:
                return Explanation()  # whatever went wrong later, the source signed its own hop
        outward, inward = sides
        if not (outward[-1].complete and inward[-1].complete):
            # Some causes were never tried, so the one found must be unlikely to fit by chance.
            for count in signed:
                causes = count * log(self._codebook.nodes) + log(hops)
                if field.max() <= count and causes + self._log_chance(field, count) > log(_DOUBT):
                    return Explanation()
        return find_fault(self._codebook, outward, inward, hops, last_relay)

    @property
    def _explaining_steps(self) -> int:
        return int(self.budget * _EXPLAINING_SHARE)

    def _weighs_right(self, total: int, signatures: int) -> bool:
        lightest, heaviest = self._codebook.weights
        return signatures * lightest <= total <= signatures * heaviest

    def _log_routes(self, hops: int) -> float:
        return log(perm(self._codebook.nodes - 2, hops - 1))

    def _log_chance(self, field: Bytes, signatures: int) -> float:
        """Of the chance that so many random signatures like ours add up to `field`."""
        density = self._outward.density
        chance = float(log_chances(signatures, density)[field].sum())
        if self._codebook.weight is not None:  # then the total is right for certain
            chance += log(1 + 2 * pi * signatures * len(field) * density * (1 - density)) / 2
        return chance


def _as_bytes(provenance: Provenance) -> bytes | None:
    """None unless every symbol is a whole number from 0 to 255, but for a float's rounding."""
    values = provenance.tolist() if isinstance(provenance, np.ndarray) else provenance
    try:
        try:
            return bytes(values)  # type: ignore[arg-type]
        except TypeError:
            whole = [round(value) for value in values]
            return bytes(whole) if math.dist(whole, values) <= FLOAT_TOLERANCE else None
    except (ValueError, OverflowError):
        return None
