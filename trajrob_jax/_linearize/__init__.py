"""From a model to its linearisation along the nominal trajectory."""
