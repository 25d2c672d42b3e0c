"""The least Fisher information on a fixed local basis. Arrays in, arrays out."""
