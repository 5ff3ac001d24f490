"""Train a small Flax NNX classifier on the digits, with the whole training set in each step."""

import optax
from flax import nnx
from sklearn import datasets, model_selection

import jaxcg

images, labels = datasets.load_digits(return_X_y=True)
images, test_images, labels, test_labels = model_selection.train_test_split(
    images / 16, labels, random_state=0
)

rngs = nnx.Rngs(0)
model = nnx.Sequential(nnx.Linear(64, 32, rngs=rngs), nnx.tanh, nnx.Linear(32, 10, rngs=rngs))
optimizer = nnx.Optimizer(model, jaxcg.optimizer(), wrt=nnx.Param)


@nnx.jit
def train(model, optimizer):
    graph, params = nnx.split(model)

    def loss(params):
        logits = nnx.merge(graph, params)(images)
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

    value, grad = nnx.value_and_grad(loss)(params)
    optimizer.update(model, grad, value=value, grad=grad, value_fn=loss)
    return value


for _ in range(40):
    value = train(model, optimizer)
accuracy = (model(test_images).argmax(1) == test_labels).mean()
print(f"loss {value:.4f}, held-out accuracy {accuracy:.3f}")
