import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp

from aspire_ginv.embedding.points import orbits
from aspire_ginv.embedding.points.group import Group
from aspire_ginv.embedding.points.metrics import point_metric
from aspire_ginv.embedding.points.orbits import group_metric
from aspire_ginv.embedding.points.quadrature import super_fibonacci
from aspire_ginv.errors import EmbeddingWarning, InputError


def roll(steps, data):
    return np.roll(data, steps, axis=1)


def act(group, index, data):
    element = group.elements[index]
    return data @ element.T if group.action is None else group.action(element, data)


GROUPS = {
    "cyclic": (Group.cyclic(5), (4, 2)),
    "cyclic in space": (Group.cyclic(3, dimensions=3), (3,)),
    "dihedral": (Group.dihedral(4), (4, 2)),
    "dihedral in space": (Group.dihedral(3, dimensions=3), (2, 3)),
    "permutations": (Group.permutations([[1, 0, 2, 3], [1, 2, 3, 0]]), (4, 3)),
    "action": (Group(range(7), roll), (7,)),
}
QUADRATURES = {
    "rotations": (Group(super_fibonacci(30)), (4, 3)),
    "uneven weights": (Group(Group.cyclic(4).elements, weights=[1, 2, 3, 4]), (4, 2)),
    "some shifts": (Group([0, 1, 3], roll, weights=[3, 1, 2]), (7,)),
}


@pytest.mark.parametrize("block_values", [40, 2**18])
@pytest.mark.parametrize("name", [*GROUPS, *QUADRATURES])
def test_kernels_match_a_loop_over_pairs_and_elements(name, block_values, monkeypatch):
    monkeypatch.setattr(orbits, "_BLOCK_VALUES", block_values)
    group, shape = (GROUPS | QUADRATURES)[name]
    data = np.random.default_rng(0).standard_normal((6, *shape)) + 1
    moved = [act(group, index, data) for index in range(len(group))]
    one_way = np.array([[[np.sum((x - y) ** 2) for y in orbit] for x in data] for orbit in moved])
    squared = np.r_[one_way, one_way.swapaxes(1, 2)]
    weights = np.r_[group.weights, group.weights][:, None, None] / 2

    metric = pickle.loads(pickle.dumps(group_metric(data, group)))
    part = metric.take(slice(4))
    rows, columns = np.indices((6, 4)).reshape(2, -1)
    expected = squared.min(axis=0)[:, :4]
    np.testing.assert_allclose(metric.tile(part), expected, atol=1e-12)
    np.testing.assert_allclose(metric.edges(part, rows, columns), expected.ravel(), atol=1e-12)
    for epsilon in (1e-6, 3.0):
        expected = -epsilon * logsumexp(-squared / epsilon, b=weights, axis=0)[:, :4]
        np.testing.assert_allclose(metric.soft_tile(part, epsilon), expected, atol=1e-12)
        np.testing.assert_allclose(
            metric.soft_edges(part, rows, columns, epsilon), expected.ravel(), atol=1e-12
        )


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(name=st.sampled_from(list(GROUPS)), seed=st.integers(0, 2**32 - 1), epsilon=st.floats(1e-3, 1e3))
def test_distances_are_invariant_and_symmetric(name, seed, epsilon):
    group, shape = GROUPS[name]
    rng = np.random.default_rng(seed)
    data = rng.standard_normal((5, *shape))
    moved = np.concatenate([act(group, rng.integers(len(group)), item[None]) for item in data])
    before, after = group_metric(data, group), group_metric(moved, group)
    np.testing.assert_allclose(after.tile(before).T, before.tile(before), atol=1e-10)
    np.testing.assert_allclose(
        after.soft_tile(before, epsilon).T, before.soft_tile(before, epsilon), atol=1e-10
    )
    assert np.diagonal(after.tile(before)).max() < 1e-10


@pytest.mark.parametrize(("mirrors", "group"), [(False, Group.cyclic(720)), (True, Group.dihedral(720))])
def test_a_fine_finite_group_approaches_the_continuous_one(mirrors, group):
    points = np.random.default_rng(2).standard_normal((8, 6, 2))
    points -= points.mean(axis=1, keepdims=True)
    finite, exact = group_metric(points, group), point_metric(points, kernel="integral", mirrors=mirrors)
    np.testing.assert_allclose(finite.tile(finite), exact.tile(exact), atol=1e-3)
    np.testing.assert_allclose(finite.soft_tile(finite, 1.0), exact.soft_tile(exact, 1.0), atol=1e-9)


def test_generators_give_the_whole_permutation_group():
    group = GROUPS["permutations"][0]
    assert sorted(map(tuple, group.elements)) == list(itertools.permutations(range(4)))


def test_the_dihedral_group_of_space_keeps_handedness():
    np.testing.assert_allclose(np.linalg.det(Group.dihedral(7, dimensions=3).elements), np.ones(14))


def in_place(element, data):
    data *= -1
    return data


DATA = np.random.default_rng(3).standard_normal((5, 4))


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: Group([]), "at least one"),
        (lambda: Group(4), "at least one"),
        (lambda: Group([0, 1, 2]), "or an action"),
        (lambda: Group([np.eye(2), np.eye(3)]), "differ in shape"),
        (lambda: Group([np.eye(2), 2 * np.eye(2)]), "Element 1 is not orthogonal"),
        (lambda: Group([np.full((2, 2), np.nan)]), "not orthogonal"),
        (lambda: Group([0], action="roll"), "must be a function"),
        (lambda: Group([0, 1], roll, weights=[1]), "2 positive"),
        (lambda: Group([0, 1], roll, weights=[1, -1]), "2 positive"),
        (lambda: Group.cyclic(0), "positive order"),
        (lambda: Group.dihedral(3, dimensions=4), "2 or 3 dimensions"),
        (lambda: Group.permutations([[0, 0, 1]]), "0 to k - 1"),
        (lambda: Group.permutations([1, 0]), "list of generators"),
        (lambda: Group.permutations([np.roll(range(12), 1), [1, 0, *range(2, 12)]]), "feature map"),
        (lambda: group_metric(DATA, Group.cyclic(3)), "last axis of length 2"),
        (lambda: group_metric(DATA, Group.permutations([[1, 0]])), "permutes 2 places"),
        (lambda: group_metric(DATA, Group([1], lambda k, x: x[:, k:])), "shape that it was given"),
        (lambda: group_metric(DATA, Group([0, 1], lambda k, x: np.roll(x, k))), "mixes items"),
        (lambda: group_metric(DATA, Group([0], in_place)), "wrote to its input"),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()


def test_an_action_that_distorts_draws_a_warning():
    with pytest.warns(EmbeddingWarning, match="not invariant"):
        group_metric(DATA, Group([1, 2], lambda scale, data: scale * data))
