<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform">
  <xsl:template match="/">
    <xsl:variable name="outer" select="2"/>
    <xsl:for-each select="//place[$outer]/tag | //place[last()]">
      <xsl:if test="self::tag">
        <xsl:variable name="x" select="string()"/>
        <tag x="{$x}"/>
      </xsl:if>
      <xsl:variable name="x">
        <xsl:variable name="inner" select="position() * $outer"/>
        <xsl:value-of select="$inner"/>
      </xsl:variable>
      <after x="{$x}" outer="{$outer}"/>
    </xsl:for-each>
  </xsl:template>
</xsl:stylesheet>
