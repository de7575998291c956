<?xml version="1.0" encoding="UTF-8"?>
<!-- The box around every element that has lat and lon attributes, for a write that touches
     several points. With no such element it yields nothing, and the whole service is invalidated. -->
<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform">
  <xsl:variable name="points" select="//*[@lat and @lon]"/>

  <xsl:template match="/">
    <xsl:if test="$points">
      <region>
        <xsl:for-each select="$points[1]/@lat | $points[1]/@lon">
          <xsl:variable name="axis" select="name()"/>
          <range dimension="{$axis}">
            <xsl:for-each select="$points/@*[name() = $axis]">
              <xsl:sort data-type="number"/>
              <xsl:if test="position() = 1">
                <xsl:attribute name="low"><xsl:value-of select="."/></xsl:attribute>
              </xsl:if>
              <xsl:if test="position() = last()">
                <xsl:attribute name="high"><xsl:value-of select="."/></xsl:attribute>
              </xsl:if>
            </xsl:for-each>
          </range>
        </xsl:for-each>
      </region>
    </xsl:if>
  </xsl:template>
</xsl:stylesheet>
