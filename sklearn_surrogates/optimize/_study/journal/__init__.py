"""The file that a study is resumed from."""
