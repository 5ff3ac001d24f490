"""The sizes at which the work is arranged differently. Most figures are from timings on a CPU.

A size chooses a metric, a layout in memory, or how to measure and for how long. None switches off a
test of convergence, though among many variables its answer is less sure.
"""

# Packing, in entries and leaves.
LARGEST_PACKED = 2**14  # to copy a larger leaf costs more than it saves
MOST_SLICED = 16  # leaves, which `Kronecker` stacks one by one
FEWEST_GATHERED = 8  # leaves of one shape, which are cut from their block by gathers

# The metric that `Automatic` chooses, in variables.
ALWAYS_MATRIX = 128  # below this, an iteration is mostly overhead whatever the metric
SMALL_MATRIX = 512  # its matrix stays in the cache
ALWAYS_PAIRS = 2**15  # the pairs of L-BFGS stay in the cache
MOST_GAUSS_NEWTON = 32  # in a sum of squares; the work on its Jacobian grows with their square
MOST_NORMAL_EQUATIONS = 4096  # in a sum of squares that may change to them, when it is slow
COLUMNS = 64  # of their matrix, that are built at once
LARGEST_JACOBIAN = 2**18  # entries, of constraints whose Jacobian is stored
SPARE_BYTES = 2**27  # what a metric may always take, unless `max_bytes` is given

# The factors of `Kronecker`. These shape the states that users have stored.
LONGEST_SIDE = 512  # entries; the work on a full factor grows with their cube
LONGEST_WINDOW = 7  # entries in an axis that may be a convolution's
LONGEST_JOINED = 160  # entries in a side that is made of several axes
FACTOR_VECTORS = 14  # that the full factors may take
SPARE_FACTOR_NUMBERS = 2**16  # that they may take in any case

# The program.
LARGE = 2**16  # variables, beyond which reductions take turns so as to share their memory
LONGEST_PROBED = 150  # operations; a longer objective is not compiled again for its value alone
LONGEST_EXACT = 50  # operations and leaves; beyond it, many variables have curvature by differences
STACKED_SCALARS = 512  # variables, from which a search spares launches. Fewer come in batches
MOST_SUMMED_TERMS = 2**26  # in a product of Kronecker factors that a GPU takes as a plain sum
MOST_FORWARD = 1000  # variables for which a gradient is built by forward mode

# Curvature.
FEW_VARIABLES = 64  # whose whole Hessian is measured
MEASURED_START = 10  # variables, among which the default measures their units before it starts
FEWEST_PRODUCTS = 20  # with the Hessian, that a check among many variables may take for a solve
MOST_PRODUCTS = 200  # until the run has stalled
STEPS_PER_VARIABLE = 20  # of linear CG in a solve that has to converge. n would do if it were exact

# Batches, in numbers of variables and data.
CHUNK_NUMBERS = 2**15  # in a chunk on a CPU, where it should stay in the cache
CHUNK_PROBLEMS = 8, 128  # smaller chunks are all overhead, and larger ones all waiting
QUICK_PROBLEMS = 256  # lanes of the quick pass, whose work on each is slight
QUICK_VARIABLES = 10  # the most that it takes, since its program grows with their cube
ACCELERATOR_PROBLEMS = 2**17  # lanes that fill a GPU. With more, the hard problems would cost more
PIECE_NUMBERS = 2**26  # of the problems whose derivatives `minimize_batch` takes at once
REPORTED = 1024  # problems between two calls to a progress bar, at least
REPORTS = 32  # calls to it, at most
ACCELERATOR_NUMBERS = 2**29  # in a chunk elsewhere, with its working memory: 2 GiB in float32
MOST_IN_LANES = 2**20  # working numbers of a problem, beyond which a CPU solves it by itself
LARGEST_IN_KERNEL = 4095  # entries in an array; XLA hands a longer sum to a library
LARGEST_MATRIX_IN_KERNEL = 2**15  # entries in one that only multiplies vectors
