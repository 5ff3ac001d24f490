"""Train a Flax Linen classifier on the wine data with `TrainState`, which passes no keywords."""

import jax
import optax
from flax import linen
from flax.training.train_state import TrainState
from sklearn import datasets, model_selection, preprocessing

import jaxcg

features, labels = datasets.load_wine(return_X_y=True)
features, test_features, labels, test_labels = model_selection.train_test_split(
    preprocessing.scale(features), labels, random_state=0
)
model = linen.Sequential([linen.Dense(16), linen.tanh, linen.Dense(3)])


def loss(params):
    errors = optax.softmax_cross_entropy_with_integer_labels(model.apply(params, features), labels)
    return errors.mean() + 1e-3 * optax.tree.norm(params, squared=True)


@jax.jit
def train(state):
    return state.apply_gradients(grads=jax.grad(loss)(state.params))


params = model.init(jax.random.key(0), features)
state = TrainState.create(apply_fn=model.apply, params=params, tx=jaxcg.optimizer(value_fn=loss))
for _ in range(50):
    state = train(state)
accuracy = (model.apply(state.params, test_features).argmax(1) == test_labels).mean()
print(f"loss {state.opt_state.value:.4f}, held-out accuracy {accuracy:.3f}")
