"""Per-sample gradients of a PyTorch model, for `robust_backward`. From the top down:

- `sweep` takes the batch through the model, chunk by chunk, and yields each parameter's gradients;
- `means` averages them, and `gradients` has the three forms in which they come;
- `forward` runs one chunk, with each sample as a batch of one. `modes` steps between its operations
  and the parameters, and `taps` spares the usual layers a gradient for each sample;
- `layout` finds the samples in the model's outputs, and `losses` says what the loss may be shown;
- `objective`, `state`, `batch` and `wrappers` hold the model, what a pass can change, the data, and
  what is wrapped around the model;
- `refusals` names what has no per-sample gradients, and `switches` sets PyTorch's global settings.
"""
