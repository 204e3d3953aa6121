"""The filter line-search SQP method with indefinite Hessians (Janka 2015, chapters 6 and 7)."""
