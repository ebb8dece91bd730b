"""How closely rows from outside a study can be matched to its units."""

from dataclasses import replace

import numpy as np

from almostexact.encoding.data import EncodedData
from almostexact.importance.loss import MonotoneLoss
from almostexact.matching.matches import Matches
from almostexact.matching.profiles import collapse
from almostexact.matching.rules import Rules
from almostexact.matching.search import Searcher, trie_layout
from almostexact.runtime.arrays import Bools, Floats, Ints


def nearest_losses(
    run: Matches, codes: Ints, loss: MonotoneLoss, exact: Bools, given_up: Bools
) -> Floats:
    """Arms by the rows of `codes`: the loss of the best match in this partition, or infinity."""
    covariates = tuple(replace(own, has_missing=True) for own in run.data.covariates)
    data = EncodedData(covariates, run.data.codes, run.data.treated)
    layout = trie_layout(data, loss, exact, given_up)
    queries, found = layout.pack(codes), np.full((2, codes.shape[1]), np.inf)
    searcher = Searcher(layout, loss, Rules(1.0, exact))
    for own, trie in zip(found, collapse(data, ~run.held, layout).tries, strict=True):
        if trie.keys.shape[1]:
            own[:] = np.nan_to_num(searcher.nearest([(queries, trie)])[0].losses, nan=np.inf)
    return found
