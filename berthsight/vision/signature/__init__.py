"""The signature method: outline, trees and simplex fit."""
