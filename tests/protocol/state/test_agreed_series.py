"""Which copy of a file the agents plan with."""

from peerwatt.protocol.state.series import Copy, FileSeries, chosen, pooled


def copy(holder, values, covered):
    return [Copy(FileSeries(0, values, covered), 1, [holder])]


def test_the_longest_of_consistent_files_wins_and_the_majority_over_a_contradiction():
    old = pooled(copy("a", [1, 2, 1, 2], 2), copy("b", [1, 2, 1, 2], 2))
    newer, wrong = copy("c", [1, 2, 3, 4], 3), copy("d", [9, 9, 9, 9], 4)
    assert chosen(pooled(old, newer)) == (newer[0].series, [])
    assert chosen(pooled(pooled(wrong, old), newer)) == (newer[0].series, ["d"])
