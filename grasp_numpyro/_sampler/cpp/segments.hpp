// Cutting the columns into the segments of which a block is made, and choosing among them.
#pragma once

#include "regression.hpp"
#include "schedule.hpp"

namespace grasp {

// The whole of a small group, or one column.
struct Segment {
  static constexpr int kNoGroup = -1;
  Column first;
  int size, group;

  Column column(int i) const {
    if (group == kNoGroup) return first;
    return {first.hierarchy->first + first.hierarchy->groups->parts_of(group)[i], first.hierarchy};
  }
};

constexpr int kByCells = -1;

// All columns, cut by the cells or by the groups of one layer. Coefficients of fixed variance come last.
inline std::vector<Segment> segments(std::vector<Hierarchy>& hierarchies, int columns,
                                     const Schedule& schedule, int layer = kByCells) {
  std::vector<Segment> found;
  for (Hierarchy& h : hierarchies) {
    const Grouping& groups = *h.groups;
    auto add_part = [&](int part) { found.push_back({{h.first + part, &h}, 1, Segment::kNoGroup}); };
    auto add_group = [&](int g) {
      const int *parts = groups.parts_of(g), size = groups.size_of(g);
      if (size <= schedule.largest_collapsed) return found.push_back({{h.first + parts[0], &h}, size, g});
      std::for_each(parts, parts + size, add_part);
    };
    if (layer == kByCells) {
      for (int cell = 0; cell < groups.cells(); ++cell) add_group(groups.first_cell() + cell);
      continue;
    }
    for (int g = 0; g < groups.count; ++g) {
      if (groups.layer_of(g) == layer) add_group(g);
    }
    for (int part = 0; part < groups.parts; ++part) {
      if (layer >= groups.layers || groups.group_in(layer, part) == groups.count) add_part(part);
    }
  }
  const int shrunk = hierarchies.back().first + hierarchies.back().local.size;
  for (int j = shrunk; j < columns; ++j) found.push_back({{j, nullptr}, 1, Segment::kNoGroup});
  return found;
}

// Each segment's odds of being in a block. The choice must not depend on the state, so they follow
// `relevance`, which only warm-up changes.
inline std::vector<double> odds_of(const std::vector<Segment>& segments, const double* relevance,
                                   const Schedule& schedule) {
  const int count = int(segments.size());
  std::vector<double> odds(count);
  for (int k = 0; k < count; ++k) {
    for (int i = 0; i < segments[k].size; ++i) {
      odds[k] = std::max(odds[k], relevance[segments[k].column(i).index]);
    }
    // Many blocks can spare visits for the groups that are seldom on.
    if (schedule.blocks > 1) odds[k] = std::sqrt(odds[k]);
  }
  const double least = 0.1 * std::accumulate(odds.begin(), odds.end(), 0.0) / count + 1e-300;
  for (double& each : odds) each += least;
  return odds;
}

// As many segments as fit in a block, and at least one, sampled without replacement.
inline std::vector<Segment> choose_segments(Random& random, const std::vector<Segment>& segments,
                                            const std::vector<double>& odds, int block_size) {
  const int count = int(segments.size());
  std::vector<double> wait(count);
  for (int k = 0; k < count; k += kLanes)
    store(wait.data(), k, count, -random.log_uniform() / load(odds.data(), k, count));
  std::vector<int> order(count);
  std::iota(order.begin(), order.end(), 0);
  const int most = std::min(count, block_size);
  std::partial_sort(order.begin(), order.begin() + most, order.end(),
                    [&](int i, int j) { return wait[i] < wait[j]; });
  std::vector<Segment> chosen;
  for (int k = 0, size = 0; k < most; ++k) {
    if ((size += segments[order[k]].size) > block_size && k) break;
    chosen.push_back(segments[order[k]]);
  }
  return chosen;
}

// The columns outside a block that are on. The block's moves hold their scales, so the choice among them is
// the same afterwards.
class ActiveSet {
 public:
  explicit ActiveSet(const Regression& regression) : regression_(regression) {}

  void add(const std::vector<Segment>& segments) {
    for (const Segment& segment : segments) {
      for (int i = 0; i < segment.size; ++i) {
        const double log_snr = segment.column(i).log_snr(regression_);
        if (log_snr > 0) on_.push_back({log_snr, segment.column(i), segment.first.index});
      }
    }
  }

  void remove(const std::vector<Segment>& segments) {
    for (const Segment& segment : segments) {
      auto is_own = [&](const Entry& entry) { return entry.segment == segment.first.index; };
      on_.erase(std::remove_if(on_.begin(), on_.end(), is_own), on_.end());
    }
  }

  // The `most` with the largest SNR.
  std::vector<Column> largest(int most) {
    most = std::min(most, int(on_.size()));
    std::partial_sort(on_.begin(), on_.begin() + most, on_.end(), [](const Entry& a, const Entry& b) {
      return a.log_snr != b.log_snr ? a.log_snr > b.log_snr : a.column.index < b.column.index;
    });
    std::vector<Column> columns;
    for (int k = 0; k < most; ++k) columns.push_back(on_[k].column);
    return columns;
  }

 private:
  struct Entry {
    double log_snr;
    Column column;
    int segment;  // by its first column
  };

  const Regression& regression_;
  std::vector<Entry> on_;
};

// The segments all of whose columns the likelihood covers.
inline std::vector<Segment> covered(std::vector<Segment> segments, const Regression& regression) {
  auto outside = [&](const Segment& segment) {
    for (int i = 0; i < segment.size; ++i) {
      if (!regression.covers(segment.column(i).index)) return true;
    }
    return false;
  };
  segments.erase(std::remove_if(segments.begin(), segments.end(), outside), segments.end());
  return segments;
}

}  // namespace grasp
