// Compiled once for each instruction set, with PSIAC_ISA and PSIAC_VECTOR_BYTES defined.
#include "grid.h"
#include "points.h"
#include "screen.h"

namespace psiac::PSIAC_ISA {

template <class T>
Kernels<T> kernels() {
  return {screen<T>, filter_grid<T>, horner<T>, moments<T>, gather<T>, scatter<T>};
}

template Kernels<float> kernels();
template Kernels<double> kernels();

}  // namespace psiac::PSIAC_ISA
