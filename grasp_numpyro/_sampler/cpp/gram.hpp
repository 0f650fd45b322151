// The cross-products of a block's columns. Those that the block before had too are not found again.
#pragma once

#include "elimination.hpp"
#include "regression.hpp"

namespace grasp {

class Gram {
 public:
  explicit Gram(const Regression& regression) : regression_(regression), place_(regression.size) {}

  // As a tableau whose target has no products with the columns yet. The next call overwrites it.
  Tableau of(const std::vector<Column>& columns) {
    const int size = int(columns.size());
    values_.swap(before_), values_.resize(Tableau::storage(size));
    const Tableau gram(values_.data(), size), before(before_.data(), int(columns_.size()));
    for (int i = 0; i <= size; ++i) gram.cleared_row(i)[0] = i ? 0 : regression_.square();
    // The known columns come first, so that the products to find make up whole rows.
    std::vector<int> places, others, indexes(size);
    for (int i = 0; i < size; ++i) (place_[columns[i].index] ? places : others).push_back(i + 1);
    const int known = int(places.size());
    places.insert(places.end(), others.begin(), others.end());
    for (int i = 0; i < size; ++i) indexes[i] = columns[places[i] - 1].index;
    for (int i = 0; i < known; ++i) {
      for (int c = 0; c <= i; ++c) {
        gram.at(places[i], places[c]) = before.at(place_[indexes[i]], place_[indexes[c]]);
      }
    }
    regression_.gram(indexes.data(), known, size,
                     [&](int i, int c, double value) { gram.at(places[i], places[c]) = value; });
    for (int j : columns_) place_[j] = 0;
    for (int i = 0; i < size; ++i) place_[indexes[i]] = places[i];
    columns_ = std::move(indexes);
    return gram;
  }

 private:
  const Regression& regression_;
  std::vector<int> columns_, place_;  // each column's row of the last tableau, or 0
  std::vector<double> values_, before_;
};

}  // namespace grasp
