"""All that concerns the compiler: its options, passes over jaxprs, and the programs that are kept."""
