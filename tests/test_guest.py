"""Nothing that another thread can see is changed, and users' hooks run as PyTorch promises."""

import copy
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import transformers as hf
from helpers import TINY, converted, correlated, mlp
from torch import nn
from torch.nn import functional
from torch.testing import assert_close
from torch.utils import checkpoint

import torchbutterfly as tb

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TOOLS = [
    lambda model, batches, **x: tb.compress(model, 0.5, calibration=batches, **x),
    lambda model, batches, **x: tb.quantize(model, calibration=batches, **x),
    lambda model, batches, **x: tb.compare(model, model, batches, **x),
    lambda model, batches, **x: tb.distill(model, copy.deepcopy(model), batches, lr=0.01, **x),
]


@pytest.mark.parametrize("tool", TOOLS)
def test_another_thread_sees_nothing(tool):
    model, batches, drawn, compiled_calls = mlp(), correlated(4, 32), [], []
    parts = dict(vars(checkpoint))

    def backend(graph, _):
        return lambda *inputs: compiled_calls.append(1) or graph(*inputs)

    torch.compiler.reset()
    compiled = torch.compile(lambda x: x + 1, backend=backend)
    compiled(torch.ones(1))

    def look():
        drawn.append(torch.rand(1))
        with torch.enable_grad():
            compiled(torch.ones(1))
        assert all(vars(checkpoint)[name] is part for name, part in parts.items())

    def forward(model, batch):
        other.submit(look).result()
        return model(batch + 0.01 * torch.randn_like(batch))

    torch.manual_seed(1)
    with ThreadPoolExecutor(1) as other:
        tool(model, batches, forward=forward)
    torch.manual_seed(1)
    assert drawn == [torch.rand(1) for _ in drawn]
    assert len(compiled_calls) == len(drawn) + 1


@pytest.mark.parametrize(
    "noise",
    [
        lambda x: x + torch.randn(x.shape),
        lambda x: x + torch.rand_like(x) + torch.randint(3, x.shape),
        lambda x: x[:, torch.randperm(32)],
        lambda x: functional.dropout(x, 0.5),
        lambda x: torch.native_dropout(x, 0.5, True)[0],
        functional.gumbel_softmax,
        lambda x: torch.distributions.Normal(x, 1).sample(),
    ],
)
def test_both_models_get_the_same_random_numbers(noise):
    model, batches, state = mlp(), correlated(2, 32), torch.get_rng_state()
    found = tb.compare(model, model, batches, forward=lambda model, x: model(noise(x)))
    assert found.output_error == 0
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("tool", TOOLS)
def test_a_loader_may_read_its_samples_with_torch_load(tool, tmp_path):
    class Files:
        def __len__(self):
            return 64

        def __getitem__(self, index):
            values = torch.load(tmp_path / "samples.pt")
            devices.add(values.device.type)
            return values[index]

    devices = set()
    torch.save(torch.cat(correlated(4, 32)), tmp_path / "samples.pt")
    tool(mlp(), torch.utils.data.DataLoader(Files(), 16))
    assert devices == {"cpu"}


def test_compare_times_a_compiled_model_as_compiled():
    calls, model = [], mlp()

    def backend(graph, _):
        return lambda *inputs: calls.append(1) or graph(*inputs)

    torch.compiler.reset()
    tb.compare(torch.compile(model, backend=backend), model, correlated(2, 32))
    assert len(calls) >= 5


def test_a_compiled_part_runs_eagerly_and_compiles_afterwards():
    graphs = []
    torch.compiler.reset()
    model = nn.Sequential(mlp(), nn.Tanh())
    model[0].compile(backend=lambda graph, _: graphs.append(graph) or graph, fullgraph=True)
    tb.compress(model, 0.5, calibration=correlated(4, 32))
    assert not graphs
    model(torch.ones(2, 32))
    assert graphs


class Checkpointed(nn.ModuleList):
    use_reentrant = None

    def forward(self, x):
        for block in self:
            is_plain = self.use_reentrant is None
            x = (
                block(x)
                if is_plain
                else checkpoint.checkpoint(block, x, use_reentrant=self.use_reentrant)
            )
        return x


@pytest.mark.parametrize("use_reentrant", [False, True])
def test_checkpoints_change_nothing(use_reentrant):
    blocks = (nn.Sequential(mlp(32, 64, 32), nn.ReLU(inplace=True)) for _ in range(2))
    plain, batches = Checkpointed(blocks), correlated(6, 32)
    model = copy.deepcopy(plain)
    model.use_reentrant = use_reentrant
    for each in (plain, model):
        tb.compress(each, 0.4, calibration=batches)
    assert_close(model.state_dict(), plain.state_dict())


@pytest.fixture(scope="module")
def unhooked():
    torch.manual_seed(0)
    dense, batches = nn.Sequential(mlp(), mlp()), correlated(4, 32)
    tb.compress(model := copy.deepcopy(dense), 0.5, calibration=batches, effort="quick")
    return dense, batches, model


@pytest.mark.parametrize("always_call", [False, True])
@pytest.mark.parametrize("where", ["", "0", "1.2", None])
def test_hooks_that_open_are_closed(unhooked, where, always_call):
    (plain, batches, expected), opened = copy.deepcopy(unhooked), []
    if where is None:
        hooks = nn.modules.module
        before, after = hooks.register_module_forward_pre_hook, hooks.register_module_forward_hook
    else:
        module = plain.get_submodule(where)
        before, after = module.register_forward_pre_hook, module.register_forward_hook

    def close(module, _, output):
        assert opened.pop() is module
        assert isinstance(output, torch.Tensor)

    with before(lambda module, _: opened.append(module)), after(close, always_call=always_call):
        tb.compress(plain, 0.5, calibration=batches, effort="quick")
    assert not opened
    assert_close(plain.state_dict(), expected.state_dict())


def test_flex_attention_is_set_aside_and_put_back():
    config = hf.LlamaConfig(vocab_size=50, **TINY)
    model = hf.AutoModelForCausalLM.from_config(config, attn_implementation="flex_attention")
    tb.compress(model, 0.5, calibration=list(torch.randint(50, (10, 8, 16))))
    assert converted(model)
    assert model.config._attn_implementation == "flex_attention"


@pytest.mark.parametrize(("dtype", "runs_as"), [(torch.float, "sdpa"), (torch.half, "flash")])
def test_flash_attention_is_set_aside_where_it_would_need_autocast(dtype, runs_as):
    model, seen = mlp().to(dtype), set()
    model.config, model._supports_sdpa = hf.PreTrainedConfig(), True
    model.config._attn_implementation_internal = "flash"
    model.register_forward_hook(lambda *_: seen.add(model.config._attn_implementation))
    tb.quantize(model, calibration=correlated(2, 32))
    assert (seen, model.config._attn_implementation) == ({runs_as}, "flash")


class Recurrent(nn.Sequential):
    def forward(self, x):
        return self[1](self[0](x))[0]

    def train(self, mode=True):  # distill calls it, to clear caches
        return super().train(mode)


def test_a_recurrent_layer_gives_gradients_in_training_mode_with_no_dropout():
    """cuDNN refuses them in eval mode."""
    model, seen = Recurrent(mlp(), nn.LSTM(32, 8, 2, dropout=0.5)).eval(), set()
    dense, batches = copy.deepcopy(model), correlated(4, 32)

    def look(layer, _inputs, output):
        if output[0].requires_grad:
            seen.add((layer.training, layer.dropout))

    model[1].register_forward_hook(look)
    tb.compress(model, 0.5, calibration=batches)
    tb.distill(model, dense, batches, lr=0.01)
    assert seen == {(True, 0)}
    assert (model[1].training, model[1].dropout) == (False, 0.5)


class Flowing(nn.Module):
    def __init__(self, flow):
        super().__init__()
        self.flow, self.first, self.inner = flow, nn.Linear(32, 64), nn.Linear(64, 64)

    def forward(self, x):
        return self.flow(lambda y: self.inner(y).tanh(), self.first(x))


@pytest.mark.parametrize(
    ("flow", "in_python"),
    [
        (lambda f, x: torch.cond(x.norm() > 0, f, torch.cos, (x,)), lambda f, x: f(x)),
        (
            lambda f, x: torch.while_loop(
                lambda i, _: i < 2, lambda i, y: (i + 1, f(y)), (torch.tensor(0), x)
            )[1],
            lambda f, x: f(f(x)),
        ),
    ],
    ids=["cond", "while_loop"],
)
def test_control_flow_operators_count_as_the_python_that_they_stand_for(flow, in_python):
    dense, batches, states = Flowing(None), correlated(6, 32), []
    for dense.flow in (flow, in_python):
        tb.compress(model := copy.deepcopy(dense), 0.3, calibration=batches)
        assert converted(model) == ["first", "inner"]
        tb.distill(model, dense, batches, lr=0.01)
        states.append(model.state_dict())
    assert_close(*states)
