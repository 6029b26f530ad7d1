"""Van de Maele, Dhoedt, Verbelen and Pezzulo (2024), Nature Communications 15: 9892."""
