import itertools

import numpy as np
import pytest
import torch

from torchsr import CSCG, UserError, Walk
from torchsr.active_inference import POMDP, Policies, expected_free_energy, infer_states, policy_posterior, to_pomdp
from torchsr.benchmarks.rooms import room_walk


def random_pomdp():
    """As many agents as actions; A is ambiguous."""
    generator = torch.Generator().manual_seed(0)
    shapes = ((3, 4, 5), (3, 5, 5, 3), (3, 4), (3, 5))
    a, b, c, d = (2 * torch.randn(shape, generator=generator, dtype=torch.float64) for shape in shapes)
    return POMDP(a.softmax(1), b.softmax(1), c, d.softmax(1))


def learned_pomdp():
    data, model = room_walk(0, 300, 2, 3, 3), CSCG(3, 5, 3, agents=3, pseudocount=0)
    model.em(Walk(data.colours, data.actions), 20)
    model.viterbi_train(Walk(data.colours, data.actions))
    arrays = POMDP(*(array.double() for array in to_pomdp(model)))
    return arrays._replace(C=torch.tensor([1.0, 0.0, 3.0, -1.0], dtype=torch.float64).expand(3, -1))


models = pytest.mark.parametrize("make", [random_pomdp, learned_pomdp])


@models
def test_both_terms_equal_their_definitions(make):
    model = make()
    policies = Policies(model.B.shape[3], 3, never=[(0, 1)])
    belief = infer_states(model, torch.tensor([0, 1, 2]), model.D)
    found, over_states = (expected_free_energy(model, belief, policies, wanted) for wanted in (None, model.D))
    for k in range(3):
        for number, policy in enumerate(policies.sequences.tolist()):
            q, utility, state_utility, information = belief[k], 0, 0, 0
            for action in policy:
                q = model.B[k, :, :, action] @ q
                joint = model.A[k] * q
                utility += joint.sum(1) @ model.C[k].log_softmax(0)
                state_utility += q @ model.D[k].log_softmax(0)
                information += (joint * (joint / torch.outer(joint.sum(1), q)).log()).nansum()  # eq. 6
            measured = (found.utility, over_states.utility, found.information)
            np.testing.assert_allclose(
                [x[k, number] for x in measured], [utility, state_utility, information], atol=1e-6
            )


@models
def test_it_equals_pymdp(make):
    pytest.importorskip("pymdp")
    from pymdp.legacy import control, inference, utils

    model, symbol = make(), torch.tensor([0, 1, 2])
    policies = Policies(model.B.shape[3], 2)
    belief = infer_states(model, symbol, model.D)
    energy = expected_free_energy(model, belief, policies)
    posterior = policy_posterior(energy, torch.full((3,), 0.5))
    sequences = list(policies.sequences.numpy()[..., None])
    for k in range(3):
        a, b, c, d = (utils.to_obj_array(array[k].numpy().copy()) for array in model)
        assert all(utils.is_normalized(array) for array in (a, b, d))
        qs = inference.update_posterior_states(a, [int(symbol[k])], prior=d)
        np.testing.assert_allclose(belief[k], qs[0], atol=1e-9)
        q, negative_g = control.update_posterior_policies(qs, a, b, c, sequences, gamma=0.5)
        utility = control.update_posterior_policies(qs, a, b, c, sequences, use_states_info_gain=False)[1]
        np.testing.assert_allclose(energy.utility[k], utility, atol=1e-5)
        np.testing.assert_allclose(energy.information[k], negative_g - utility, atol=1e-5)
        np.testing.assert_allclose(posterior[k], q, atol=1e-5)


def test_a_clone_graph_converts_with_a_dummy_for_the_unseen():
    model = CSCG(3, 2, 1)
    model.em(Walk([0, 1, 0, 1, 1], [0, 0, 0, 1, 0]), 1)
    a, b, _, d = (array[0] for array in to_pomdp(model))
    assert a.tolist() == [[1, 0, 0], [0, 1, 0], [0, 0, 0], [0, 0, 1]] and d.tolist() == [0.5, 0.5, 0]
    assert b.argmax(0).tolist() == [[1, 2], [0, 1], [2, 2]] and (b.amax(0) == 1).all()
    assert infer_states(to_pomdp(model), torch.tensor([2]), d[None])[0].tolist() == d.tolist()


def test_there_are_99_policies_that_undo_no_turn():
    assert Policies(3, 5, [(0, 1), (1, 0)]).sequences.shape == (99, 5)


def test_policies_of_other_actions_are_refused():
    with pytest.raises(UserError, match="of 2 actions, but B has 3"):
        expected_free_energy(random_pomdp(), random_pomdp().D, Policies(2))


def three_states(**arrays):
    """Each is seen as it is. Action 0 leads to state 1, and action 1 to state 2."""
    moves = torch.zeros(1, 3, 3, 2)
    moves[0, 1, :, 0] = moves[0, 2, :, 1] = 1
    return POMDP(torch.eye(3)[None], moves, torch.zeros(1, 3), torch.eye(3)[:1])._replace(**arrays)


@pytest.mark.parametrize("of_states", [False, True])
@pytest.mark.parametrize(("preferences", "posterior"), [([0, 0.8, 0.2], [0.8, 0.2]), ([0.5, 0, 0.5], [0, 1.0])])
def test_a_preference_of_zero_rules_out_only_the_policies_that_risk_it(of_states, preferences, posterior):
    logs = torch.tensor([preferences]).log()
    model = three_states() if of_states else three_states(C=logs)
    energy = expected_free_energy(model, model.D, Policies(2), logs if of_states else None)
    assert policy_posterior(energy, torch.ones(1))[0].tolist() == pytest.approx(posterior)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"A": torch.diag(torch.tensor([1, 1, 5.0]))[None]}, r"A\[0, :, 2\] sums to 5"),
        ({"A": torch.eye(3)[None].log()}, "A holds -inf"),
        ({"A": torch.eye(3)}, r"A has shape \[3, 3\]"),
        ({"B": three_states().B.transpose(1, 2)}, r"B.transpose\(1, 2\)"),
        ({"B": three_states().B.permute(0, 3, 1, 2)}, r"B has shape \[1, 2, 3, 3\]"),
        ({"C": torch.full((1, 3), torch.nan)}, "C must hold logarithms"),
        ({"D": torch.ones(1, 3)}, r"belief\[0, :\] sums to 3"),
    ],
)
def test_arrays_that_are_no_model_are_refused(arrays, message):
    model = three_states(**arrays)
    with pytest.raises(UserError, match=message):
        expected_free_energy(model, model.D, Policies(2))


@pytest.mark.parametrize("form", [list, lambda pairs: [list(pair) for pair in pairs], torch.tensor])
@pytest.mark.parametrize("depth", [5, 8])
def test_policies_leave_out_pairs_in_any_form_and_are_counted_without_them(form, depth):
    never = [(0, 1), (1, 0)]
    every = [way for way in itertools.product(range(3), repeat=depth) if set(itertools.pairwise(way)).isdisjoint(never)]
    assert Policies(3, depth, form(never)).sequences.tolist() == [list(way) for way in every]
    with pytest.warns(UserWarning, match="has no effect"):
        Policies(3, 2, form([(0, 3)]))
    for wrong in ([0, 1], [(0, 1, 2)]):
        with pytest.raises(UserError, match="never must hold pairs"):
            Policies(3, depth, wrong)
