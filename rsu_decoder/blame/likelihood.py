"""Chooses the fewest suspects that explain the faults.

In the model every hop harms a packet now and then by chance, and each culprit harms a share of
what passes it during a span of slots. A culprit must raise the log-likelihood by more than its
price, which stands for the many others that chance could have favoured. Suspects are added while
they help, and then taken out or exchanged until each is worth its price.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rsu_decoder.blame.history import History
from rsu_decoder.blame.packets import Array
from rsu_decoder.blame.placement import SUSPECTS, Cases, Role, Suspect, suspects_on

_PRICE = {Role.RELAY: 8.0, Role.LINK: 9.0, Role.SOURCE: 10.0, Role.RADIO: 10.0, Role.RSU: 11.0}
_CHANCE_PRICE = 60.0  # times the share of all packets that chance is said to harm
_TIE = 3.0  # a suspect is named too, unless it is twenty times less likely than the best
_PROMISING = 3.0  # with two culprits under one relay, only both together beat that relay
_MIN_EVIDENCE = 2.0  # packets; a suspect with fewer is not looked at
_MAX_CULPRITS = 16
_SHORTLIST, _MAX_RIVALS = 4, 12
_SHARES = (0.03, 0.1, 0.3, 0.9)
_STEPS = 30


class Term(NamedTuple):
    """A suspect, by its column, during the slots from `start` up to `stop`."""

    column: int
    start: int
    stop: int


class Culprit(NamedTuple):
    suspects: list[Suspect]
    """The likeliest, and then those that the records cannot tell from it."""
    is_guilty: Array
    """For each case, whether this is its likeliest cause."""
    passed: int
    """The sound packets that it carried meanwhile."""


class _Fit(NamedTuple):
    score: float
    terms: tuple[Term, ...]
    shares: Array
    """Chance's, and then each term's."""
    harm: Array
    """For each case, the probability of what happened."""


def culprits(history: History, cases: Cases, least_share: float) -> list[Culprit]:
    model = _Model(history, cases, least_share)
    fit, idle = model.fit(()), 0
    while len(fit.terms) < _MAX_CULPRITS and idle < 3:
        tried = [model.fit((*fit.terms, term)) for term in model.shortlist(fit, _SHORTLIST)]
        best = max(tried, key=lambda one: one.score, default=None)
        if best is None or best.score + model.price(best.terms[-1]) < fit.score + _PROMISING:
            break
        idle = idle + 1 if best.score < fit.score else 0
        fit = best
    fit = _pruned(model, fit)
    rivals = {}
    for term in fit.terms:
        rest = model.fit([other for other in fit.terms if other != term])
        options = {term, *model.shortlist(rest, _MAX_RIVALS)}
        fits = sorted((model.fit((*rest.terms, o)) for o in options), key=lambda f: -f.score)
        fit = fits[0]
        rivals[fit.terms[-1]] = [f.terms[-1] for f in fits if f.score > fit.score - _TIE]
    fit = _pruned(model, fit)
    owner = np.argmax(model.chances(fit.terms) * fit.shares[:, None], 0)
    found = []
    for index, term in enumerate(fit.terms, 1):
        suspects = list(dict.fromkeys(model.suspect(rival) for rival in rivals[term]))
        if suspects[0].role != Role.RSU and fit.shares[index] >= least_share:
            accused = [suspect for suspect in suspects if suspect.role != Role.RSU]
            found.append(Culprit(accused, owner == index, round(model.passed(term))))
    return found


def _pruned(model: "_Model", fit: _Fit) -> _Fit:
    while fit.terms:
        fewer = (model.fit([other for other in fit.terms if other != term]) for term in fit.terms)
        best = max(fewer, key=lambda one: one.score)
        if best.score < fit.score:
            break
        fit = best
    return fit


class _Model:
    def __init__(self, history: History, cases: Cases, least_share: float) -> None:
        self._cases, self._slots = cases, history.slots
        self._grid = (least_share, *(share for share in _SHARES if share > 2 * least_share))
        evidence = np.bincount(cases.suspect, cases.weight[cases.case] * cases.chance, SUSPECTS)
        self._numbers = np.flatnonzero(evidence >= _MIN_EVIDENCE)
        width = len(self._numbers)
        column_of = np.full(SUSPECTS, width)
        column_of[self._numbers] = np.arange(width)
        columns = column_of[cases.suspect]
        order = np.argsort(columns, kind="stable")[: np.count_nonzero(columns < width)]
        self._case, self._chance = cases.case[order], cases.chance[order]
        self._starts = np.searchsorted(columns[order], np.arange(width + 1))
        self._cell = columns[order] * self._slots + cases.slot[self._case]

        slot, rsu, route, count = history.traffic
        every = np.arange(len(route)), rsu.astype(int) + Role.RSU
        passed = np.zeros((width + 1) * self._slots)
        for at, suspect in (every, *suspects_on(history.packets.routes, route)):
            passed += np.bincount(
                column_of[suspect] * self._slots + slot[at], count[at], len(passed)
            )
        self._passed = passed.reshape(-1, self._slots)[:width]
        hops = np.count_nonzero(history.packets.routes, 1)[route]
        self._longest = max(hops.max(initial=1), cases.hops.max())
        self._all_passed = float(hops @ count / self._longest)
        self._mean_chance = self._all_passed / max(1, count.sum())

    def suspect(self, term: Term) -> Suspect:
        return Suspect.numbered(int(self._numbers[term.column]))

    def passed(self, term: Term) -> float:
        return float(self._passed[term.column, term.start : term.stop].sum())

    def price(self, term: Term) -> float:
        ends = (term.start > 0) + (term.stop < self._slots)
        return _PRICE[self.suspect(term).role] + ends * (1 + float(np.log(self._slots)))

    def chances(self, terms: Sequence[Term]) -> Array:
        """That each case was exposed to chance, and then to each term."""
        cases = self._cases
        table = np.zeros((len(terms) + 1, len(cases.weight)))
        table[0] = cases.hops / self._longest
        for row, term in zip(table[1:], terms, strict=True):
            own = slice(self._starts[term.column], self._starts[term.column + 1])
            row[self._case[own]] = self._chance[own]
            row *= (term.start <= cases.slot) & (cases.slot < term.stop)
        return table

    def fit(self, terms: Sequence[Term]) -> _Fit:
        """The likeliest shares, by expectation-maximisation."""
        chances, count = self.chances(terms), self._cases.weight
        passed = np.array([self._all_passed, *map(self.passed, terms)])
        exposed = chances @ count
        shares = np.clip(exposed / (exposed + passed + 1e-9), 1e-6, 0.999)
        for _ in range(_STEPS):
            spared = 1 - chances * shares[:, None]
            spared_by_all = spared.prod(0)
            weight = count / (1 - spared_by_all)
            harmed = shares * (chances @ weight)
            unharmed = (1 - shares) * ((chances * (1 - spared_by_all / spared)) @ weight)
            old, shares = shares, np.clip(harmed / (harmed + unharmed + passed + 1e-9), 1e-6, 0.999)
            if (np.abs(shares - old) * (exposed + passed)).max() < 0.05:
                break
        harm = 1 - (1 - chances * shares[:, None]).prod(0)
        score = count @ np.log(harm) + passed @ np.log1p(-shares) - sum(map(self.price, terms))
        score -= min(_PRICE[Role.RSU], _CHANCE_PRICE * shares[0] * self._mean_chance)
        return _Fit(float(score), tuple(terms), shares, harm)

    def shortlist(self, fit: _Fit, length: int) -> list[Term]:
        """The suspects that would add most to `fit` as it stands: always, and at their worst."""
        width, slots = self._passed.shape
        if not width:
            return []
        # Chance's share is halved, since it has taken up some of what the newcomer does.
        harm = fit.harm - fit.shares[0] * self._cases.hops / self._longest * (1 - fit.harm) / 2
        odds = self._chance * (1 / np.maximum(harm, fit.harm / 2) - 1)[self._case]
        count = self._cases.weight[self._case]
        sums = np.zeros((len(self._grid), width, slots + 1))
        for row, share in zip(sums, self._grid, strict=True):
            gain = np.bincount(self._cell, count * np.log1p(share * odds), width * slots)
            row[:, 1:] = np.cumsum(gain.reshape(width, slots) + self._passed * np.log1p(-share), 1)
        rises = sums - np.minimum.accumulate(sums, 2)
        always, at_worst = sums[:, :, -1].max(0), rises.max((0, 2))
        merit = np.maximum(always, at_worst - np.log(slots))
        terms = []
        for column in np.argsort(-merit, kind="stable")[:length].tolist():
            terms.append(Term(column, 0, slots))
            if at_worst[column] > max(0, always[column]) + np.log(slots):
                share, stop = divmod(int(rises[:, column].argmax()), slots + 1)
                terms.append(Term(column, int(sums[share, column, :stop].argmin()), stop))
        return [term for term in dict.fromkeys(terms) if term not in fit.terms]
