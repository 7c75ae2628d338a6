"""Our own loop around one UNet, for pipelines made from parts and for options that no stock class has."""
