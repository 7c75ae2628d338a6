"""Making a `SplittingPipeline` from parts, from a stock pipeline or from files, and saving it again."""
