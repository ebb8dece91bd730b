"""DAME with replacement, for a monotone loss."""

from almostexact.encoding.sample import Sample
from almostexact.importance.loss import MonotoneLoss
from almostexact.matching.groups import Groups, main_groups
from almostexact.matching.profiles import collapse
from almostexact.matching.search import Searcher, trie_layout
from almostexact.runtime.arrays import Bools


def dame(
    sample: Sample, pool: Bools, loss: MonotoneLoss, max_loss: float, exact: Bools, given_up: Bools
) -> Groups:
    """Match the rows in `pool`."""
    layout = trie_layout(sample, loss, exact, given_up)
    profiles = collapse(sample, pool, layout)
    control, treated = profiles.tries
    searcher = Searcher.prepare(sample, layout, loss, max_loss, exact)
    sets, losses = searcher.first_sets([(control.keys, treated), (treated.keys, control)])
    return main_groups(profiles, sets, losses)
