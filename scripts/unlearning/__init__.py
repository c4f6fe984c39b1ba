"""The experiments of Stock, Wettlaufer, Demmler and Federrath on property unlearning."""
