"""Methods: a batch of cases in, their posteriors out."""
