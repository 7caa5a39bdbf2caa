"""Default Kriging as a mixture of Gaussian processes: an average of models, and two regimes.

``gate`` classifies the inputs, ``labels`` guesses the regime of each row, ``regimes`` fits both
sides, ``model`` predicts from any weighted parts, and ``fit`` decides on the parts and the weights.
``held_out`` judges that whole choice on rows that it has not seen.
"""
