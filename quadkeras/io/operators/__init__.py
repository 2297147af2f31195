"""Systems that come from elsewhere: files of operators, and other packages' models."""
