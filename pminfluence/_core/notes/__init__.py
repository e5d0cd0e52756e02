"""What users are told beside a result: notes as values, and the words for each."""
