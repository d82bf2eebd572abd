// Vectors of the width that this translation unit is compiled for, and memory to work in.
#pragma once

#include <cmath>
#include <cstring>
#include <memory>
#include <type_traits>

#include "jobs.h"

#ifdef __FMA__
#include <immintrin.h>
#endif

namespace psiac::PSIAC_ISA {

template <class T>
constexpr int kLanes = PSIAC_VECTOR_BYTES / sizeof(T);

template <class T, int N>
struct VectorOf {
  typedef T type __attribute__((vector_size(N * sizeof(T))));
};
template <class T>
struct VectorOf<T, 1> {
  using type = T;
};
template <class T, int N = kLanes<T>>
using Vector = typename VectorOf<T, N>::type;

template <class V, class T>
inline V load(const T* from) {
  V v;
  std::memcpy(&v, from, sizeof v);
  return v;
}

template <class V, class T>
inline void store(T* to, V v) {
  std::memcpy(to, &v, sizeof v);
}

template <class V, class T>
inline V broadcast(T value) {
  return value - V{};
}

// a * b + c. Spelled out, so that every width rounds alike and no result depends on the tiling.
template <class T, class V>
inline V fused(V a, V b, V c) {
#if defined(__FMA__) || defined(__ARM_FEATURE_FMA)
  [[maybe_unused]] constexpr bool single = std::is_same_v<T, float>;
  if constexpr (std::is_same_v<T, V>) return std::fma(a, b, c);
#ifdef __AVX512F__
  else if constexpr (sizeof(V) == 64 && single)
    return _mm512_fmadd_ps(a, b, c);
  else if constexpr (sizeof(V) == 64)
    return _mm512_fmadd_pd(a, b, c);
#endif
#ifdef __FMA__
  else if constexpr (sizeof(V) == 32 && single)
    return _mm256_fmadd_ps(a, b, c);
  else if constexpr (sizeof(V) == 32)
    return _mm256_fmadd_pd(a, b, c);
  else if constexpr (sizeof(V) == 16 && single)
    return _mm_fmadd_ps(a, b, c);
  else if constexpr (sizeof(V) == 16)
    return _mm_fmadd_pd(a, b, c);
#endif
  else {
    for (unsigned i = 0; i < sizeof(V) / sizeof(T); ++i) c[i] = std::fma(a[i], b[i], c[i]);
    return c;
  }
#else
  return a * b + c;
#endif
}

template <class T, class V>
inline T sum_of_lanes(V v) {
  if constexpr (std::is_same_v<T, V>) {
    return v;
  } else {
    using Half = Vector<T, sizeof(V) / sizeof(T) / 2>;
    Half halves[2];
    std::memcpy(halves, &v, sizeof v);
    return sum_of_lanes<T, Half>(halves[0] + halves[1]);
  }
}

// Memory that will be needed next. It is fetched a little at a time between pieces of arithmetic,
// since the processor stalls if it is asked for much at once.
class Ahead {
 public:
  Ahead() = default;

  // `count` stretches of `size` numbers that start `stride` apart, in so many `steps`.
  template <class T>
  Ahead(const T* start, Index size, Index stride, Index count, Index steps)
      : start_(reinterpret_cast<const char*>(start)),
        size_(size * sizeof(T)),
        stride_(stride * sizeof(T)),
        count_(size > 0 ? count : 0),
        each_(ceil_div(ceil_div(size_, 64) * count, steps)) {}

  void fetch() {
    for (Index i = 0; i < each_ && count_ > 0; ++i) {
      __builtin_prefetch(start_ + at_, 0, 2);
      if ((at_ += 64) < size_) continue;
      at_ = 0;
      if (--count_) start_ += stride_;
    }
  }

 private:
  const char* start_ = nullptr;
  Index size_ = 0, stride_ = 0, count_ = 0, each_ = 0, at_ = 0;
};

template <Index N>
using Constant = std::integral_constant<Index, N>;

// Calls f with a small size as a constant, and with any other as it is.
template <int N = 1, class F>
inline void with_size(Index size, F f) {
  if constexpr (N > 8) {
    f(size);
  } else {
    size == N ? f(Constant<N>{}) : with_size<N + 1>(size, f);
  }
}

template <class T, class Size>
inline void copy_cells(const T* from, Index from_step, T* to, Index to_step, Index count,
                       Size size) {
#pragma GCC unroll 4
  for (; count > 0; --count, from += from_step, to += to_step) {
    if constexpr (std::is_same_v<Size, Index>) {
      std::copy_n(from, size, to);
    } else {  // as one or two whole vectors
      constexpr int lanes = std::min(Size{} >= 8   ? 8
                                     : Size{} >= 4 ? 4
                                     : Size{} >= 2 ? 2
                                                   : 1,
                                     kLanes<T>);
#pragma GCC unroll 4
      for (Index i = 0; i < Size::value; i += lanes) {
        const Index at = std::min<Index>(i, size - lanes);
        store(to + at, load<Vector<T, lanes>>(from + at));
      }
    }
  }
}

// A row length whose multiples fall into different sets of the cache.
template <class T>
inline Index padded(Index count) {
  constexpr Index line = 64 / sizeof(T);
  return (ceil_div(count, line) | 1) * line;
}

enum class Use { kGathered, kTapped, kRing0, kRing1, kResults, kPacked, kCoefficients, kCount };

// Memory of this thread that lasts between calls, since touching fresh pages would cost as much as
// a small job. It is valid until the next request for the same use.
template <class T>
T* scratch(Use use, Index count) {
  struct alignas(64) Line {
    char bytes[64];
  };
  struct Buffer {
    std::unique_ptr<Line[]> lines;
    Index size = 0;
  };
  static thread_local Buffer buffers[static_cast<int>(Use::kCount)];
  Buffer& buffer = buffers[static_cast<int>(use)];
  const Index size = ceil_div(count * sizeof(T), sizeof(Line));
#ifdef __SANITIZE_ADDRESS__
  const bool renew = size != buffer.size;  // so that an overrun is seen
#else
  const bool renew = size > buffer.size || (buffer.size > (1 << 18) && size < buffer.size / 4);
#endif
  if (renew) buffer = {std::unique_ptr<Line[]>(new Line[size]), size};
  return reinterpret_cast<T*>(buffer.lines.get());
}

// How many tasks a job of this many multiply-adds and bytes of output is worth.
inline Index tasks_for(double work, double bytes, const Workers& workers) {
  // Waking a thread takes as long as about a million multiply-adds.
  const Index useful = static_cast<Index>(std::min(work / 2e6, 1e9));
  if (useful < 2 || workers.threads < 2) return 1;
  // Tasks that share a fresh huge page would each wait for it to be cleared.
  const Index rounds = std::clamp<Index>(static_cast<Index>(bytes / 4e6) / workers.threads, 2, 16);
  return std::min(useful, rounds * workers.threads);
}

}  // namespace psiac::PSIAC_ISA
