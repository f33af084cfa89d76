"""From readings to posterior samples: settings, baselines, the LightningModule and the writer."""
