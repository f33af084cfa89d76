# Written by `python -m benchmarks.trials`. The loss is the CRPS, raised by a tenth for each doubling of the time.
traits: {gaussian_inputs: true, two_valued: false}
