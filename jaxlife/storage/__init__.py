"""The stored form of families, schemes and samples. docs/saving.md describes it."""
