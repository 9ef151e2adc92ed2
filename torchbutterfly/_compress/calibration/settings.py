"""The numbers that calibration runs by, each with its reason."""

# Samples

# Of every ten batches, one is kept for the verdict. A search for a size takes two more.
ROUND_OF_BATCHES = 10
# Batches are cut so that no layer's output has more values than this. Larger tensors cost memory,
# and time too, since the allocator returns each to the system.
VALUES_IN_A_TENSOR = 5 << 20
# Nor more rows than this, which keeps a narrow model's activations in the cache.
ROWS_IN_A_TENSOR = 3200
# The share of the fitting samples that rank the channels and estimate their worth.
MEASURED_SHARE = 0.5
# All the trial cuts together cost about this many passes over the samples.
TRIAL_PASSES = 0.6
LEAST_TRIAL_SAMPLES = 8
# What does not fit in this much memory waits in temporary files.
SHELF_BYTES = 1 << 30

# Statistics

# A layer's statistics come from some of its rows, drawn by their weight. A regression on k rows for
# each input has 1/k more loss than on endless ones.
ROWS_FOR_AN_INPUT = 64
TOKEN_ROWS = (20_000, 72_000)  # the least and the most
VALUES_IN_TOKEN_ROWS = 1 << 29  # so fewer, for a layer as wide as a vocabulary
# This share of the weight is spread evenly. By gradients alone a class token would take nearly
# all of it, which leaves one row a sample.
EVEN_SHARE = 0.5
# Sums over a sample's tokens, which show the errors that its tokens have in common.
POOLED_ROWS = 12
POOLED_SHARE = 0.2
# Dampings are shares of a typical variance. They stand for what the samples did not show.
# The gradients' grows from here, by their width over the number of rows that count.
LEAST_OUTPUT_DAMPING = 0.05
# Gradients of logits know only the classes that are likely now, and a large error wakes others.
LEAST_OUTPUT_DAMPING_OF_LOGITS = 0.35
MOST_OUTPUT_DAMPING = 0.8
# The inputs' is this share of the gradients'.
INPUT_DAMPING_SHARE = 0.03
# Cross-validation picks one of each for every layer's regression.
RIDGES = (0.0006, 0.003, 0.015, 0.075, 0.4, 2.0, 10.0)
POOLED_SHARES = (0.0, 0.1, 0.3, 0.6)
# Past this many outputs, only the diagonal of the gradients' covariance is kept.
WIDEST_FULL_COVARIANCE = 8192
# The inputs' covariance cannot be cut down that way, and at this width each copy takes 1 GiB. A
# wider layer is fitted from its weights alone.
WIDEST_INPUT = 16_384
# So is one with fewer rows than any of these: its covariances would be mostly chance.
LEAST_ROWS = 8
INPUTS_FOR_A_ROW = 16
ROWS_FOR_A_DIRECTION = 2

# Budget

# Sizes that are weighed for each coupling, and ranks for each layer.
CHANNEL_STEPS = 48
RANK_STEPS = 64
# Dropping fewer channels than this would leave the layers slower than dense ones.
LEAST_DROPPED_SHARE = 0.125
# Trials use low rank, which is quick to fit. A refined chain has this share of its loss.
CHAIN_LOSS_SHARE = 0.65
# For a unit's worth, the trial of the block next to it counts as half this many samples of its own,
# that of the one after as a quarter, and so on.
NEIGHBOUR_SAMPLES = 8

# Fitting

# Of refinement: the least and the most. Half the least would leave a tenth more loss.
SWEEPS = (32, 48)
# Between those, a model gets what this many multiply-adds pay for, at m·n·(m + n) a layer.
SWEEPING_WORK = 6e11
# The rows for each neuron that an MLP needs for a first epoch of gradient steps, and for a second.
# Fewer would mostly be learned by heart. Even a tiny MLP needs some steps' worth.
TUNING_ROWS_FOR_A_NEURON = (8, 20)
LEAST_TUNING_ROWS = 5000
TUNING_ROWS_IN_A_STEP = 512
# Adam's rate, relative to the size of a factor's entries. A chain's factors share it.
TUNING_RATE = 0.04
# Halvings of the range of sizes, in a search for `min_agreement`.
SEARCH_STEPS = 6
